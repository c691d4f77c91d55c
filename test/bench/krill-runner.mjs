// An integration: a plain NATS publish and subscribe.
import { connect } from "nats";
import { QUESTION, serveRuns, setup } from "./workload.mjs";

const nats = await connect({ servers: setup.natsUrl });
const waiting = new Map();
nats.subscribe("krill.outbound.bench", {
  callback(_error, message) {
    const { chat_id, content } = message.json();
    waiting.get(chat_id)(content);
    waiting.delete(chat_id);
  },
});
await nats.flush();

let sent = 0;
serveRuns((chat_id) => {
  nats.publish(
    "krill.inbound.bench",
    JSON.stringify({ chat_id, message_id: `${process.pid}-${++sent}`, content: QUESTION }),
  );
  return new Promise((resolve) => waiting.set(chat_id, resolve));
});
