// Redirects a turn while its tool runs. One reply answers both messages.
//
//   KRILL_NATS_URL=... node examples/steering.mjs
import { randomUUID } from "node:crypto";
import { connect } from "krill";

const krill = await connect({ channel: "example" });
const chat = { chat_id: randomUUID() };
const events = krill.events({ sessionKey: await krill.sessionKey(chat) });

const answer = krill.ask({ ...chat, message_id: "first", content: "run sleep 2" });
for await (const { kind } of events) if (kind === "agent.tool.exec_start") break;
await krill.send({ ...chat, message_id: "second", content: "Never mind that, list the files" });

const reply = await answer;
console.log(`In reply to ${reply.in_reply_to.join(" and ")}:\n${reply.content}`);
await krill.close();
