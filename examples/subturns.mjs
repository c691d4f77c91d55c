// Has the agent hand work to a sub-agent, and prints the tree of turns as it grows.
//
//   KRILL_NATS_URL=... node examples/subturns.mjs
import { randomUUID } from "node:crypto";
import { connect } from "krill";

const krill = await connect({ channel: "example" });
const chat = { chat_id: randomUUID() };
const events = krill.events({ sessionKey: await krill.sessionKey(chat) });

const answer = krill.ask({ ...chat, content: "Ask a sub-agent to list the files" });
for await (const { kind, scope, correlation, payload } of events) {
  const indent = correlation.parent_turn_id ? "  " : "";
  if (kind === "agent.tool.exec_start") console.log(`${indent}${scope.turn_id} calls ${payload.Tool}`);
  if (kind === "agent.turn.end" && !indent) break;
}

console.log((await answer).content);
await krill.close();
