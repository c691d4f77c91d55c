// One approver for a whole fleet: only the senders in ADMINS may have `exec` run for them.
//
//   ADMINS=slack:U1,cli:local node policy-service.mjs
import { connect } from "nats";

const { KRILL_NATS_URL = "nats://127.0.0.1:4222", POLICY_SUBJECT = "policy.hooks", ADMINS = "" } = process.env;
const admins = new Set(ADMINS.split(","));

function approveTool({ tool, context: { inbound } }) {
  if (tool !== "exec" || admins.has(`${inbound.channel}:${inbound.sender_id}`)) return { approved: true };
  return { approved: false, reason: "only administrators may run commands" };
}

const nats = await connect({ servers: KRILL_NATS_URL, maxReconnectAttempts: -1 });
// With a queue group, any number of copies share the requests.
const requests = nats.subscribe(POLICY_SUBJECT, { queue: "policy" });
await nats.flush();
console.log(`ready on ${POLICY_SUBJECT}`);
process.once("SIGTERM", () => nats.drain());

for await (const request of requests) {
  try {
    const { id, method, params } = request.json();
    const result = method === "hook.approve_tool" ? approveTool(params) : {};
    request.respond(JSON.stringify({ jsonrpc: "2.0", id, result }));
  } catch (error) {
    request.respond(JSON.stringify({ jsonrpc: "2.0", id: null, error: { code: -32600, message: error.message } }));
  }
}
