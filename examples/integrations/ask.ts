// The smallest integration: npx jiti examples/integrations/ask.ts "list the files"
import { connect } from "krill";

const krill = await connect({ channel: "web" });
try {
  const reply = await krill.ask({ chat_id: "example", content: process.argv[2] ?? "Hello" });
  console.log(reply.content);
} finally {
  await krill.close();
}
