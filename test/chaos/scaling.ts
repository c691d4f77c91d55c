// Times each kind of input at one size and at ten times that, with every service held to a 512 MB heap.
import findBrokers from "../support/global-setup.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { Stack } from "../support/stack.ts";

const KB = 1024;
const RUNS = 5;
/** Ten, and room for noise. A quadratic cost would show as about a hundred. */
const WORST_RATIO = 20;

const file = (bytes: number) => `"media":["data:application/zip;base64,${"A".repeat(bytes)}"]`;
const INPUTS: [name: string, expected: string, size: number, fields: (size: number) => string][] = [
  ["text, bytes", "reply", 100 * KB, (size) => `"content":"${"word ".repeat(size / 5)}"`],
  ["metadata, values", "reply", 40_000, (size) => `"content":"hi","metadata":[${"0,".repeat(size)}0]`],
  ["file, bytes", "reply", 2500 * KB, file],
  ["tool output, bytes", "reply", 3000 * KB, (size) => `"content":"print ${size}"`],
  ["long text, bytes", "message_too_large", 3000 * KB, (size) => `"content":"${"x".repeat(size)}"`],
  ["long file, bytes", "media_too_large", 3000 * KB, file],
  ["nesting, levels", "invalid_message", 1500 * KB, (size) => `"metadata":${"[".repeat(size)}${"]".repeat(size)}`],
  ["tiny values", "invalid_message", 1000 * KB, (size) => `"metadata":[${"{},".repeat(size)}0]`],
];

await findBrokers();
const stack = await Stack.start({
  env: { NODE_OPTIONS: "--max-old-space-size=512" },
  config: { agents: { defaults: { context_window: 1_000_000 } }, krill: { lock_sec: 8 } },
  model({ messages }) {
    const [, bytes] = /^print (\d+)$/.exec(String(messages.at(-1)?.content)) ?? [];
    return bytes ? callsTool("exec", { action: "run", command: `yes | head -c ${bytes}` }) : says("Fine.");
  },
});
let chats = 0;

async function time(fields: string) {
  const runs: { ms: number; outcome: string }[] = [];
  while (runs.length < RUNS) {
    const body = Buffer.from(`{"chat_id":"c${++chats}",${fields}}`);
    const replies = stack.nats.subscribe("krill.outbound.scaling");
    const began = performance.now();
    stack.nats.publish("krill.inbound.scaling", body);
    for await (const message of replies) {
      const { final, kind, code = kind } = message.json<any>();
      if (!final) continue;
      runs.push({ ms: Math.round(performance.now() - began), outcome: code });
      break;
    }
  }
  return runs.sort((a, b) => a.ms - b.ms)[RUNS >> 1];
}

try {
  const table = {};
  for (const [name, expected, size, fields] of INPUTS) {
    const [small, large] = [await time(fields(size)), await time(fields(10 * size))];
    const ratio = Math.round((10 * large.ms) / small.ms) / 10;
    table[name] = { size, ms: small.ms, "ms at 10x": large.ms, ratio, "outcome at 10x": large.outcome };
    if (ratio > WORST_RATIO || large.outcome !== expected) process.exitCode = 1;
  }
  console.table(table);
} finally {
  await stack.close();
}
process.exit();
