// An integration in a process of its own: a plain NATS publish, and subscriptions to the deltas and the replies.
import { connect } from "nats";
import { serveLoads } from "./runner.mjs";
import { setup } from "./workload.mjs";

const nats = await connect({ servers: setup.natsUrl });
const waiting = new Map();
const listen = (subject, take) => nats.subscribe(subject, { callback: (_error, message) => take(message.json()) });
listen("krill.deltas.bench", ({ chat_id, text }) => waiting.get(chat_id).hear(text));
listen("krill.outbound.bench", ({ chat_id, content }) => {
  waiting.get(chat_id).resolve(content);
  waiting.delete(chat_id);
});
await nats.flush();

let sent = 0;
serveLoads(({ chat, question, hear }) => {
  const message = { chat_id: chat, message_id: `${++sent}`, content: question, stream: hear !== undefined };
  nats.publish("krill.inbound.bench", JSON.stringify(message));
  return new Promise((resolve) => waiting.set(chat, { hear, resolve }));
});
