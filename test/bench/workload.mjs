// What every system is asked to do, and the runner's side of the harness.
// A runner is a process that starts turns when the harness says so, and reports how long each took.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** `{ modelUrl, workspace, system, tools }`, and whatever else the harness gives this runner. */
export const setup = JSON.parse(process.env.BENCH_SETUP ?? "{}");

export const QUESTION = "What is in notes.txt?";
export const ANSWER = "It is a shopping list.";

export const readTool = ({ path }) => readFile(join(setup.workspace, path), "utf8");

/** `turn(session)` resolves with the answer. Sessions run `turns` turns each, `concurrency` of them at a time. */
export function serveRuns(turn) {
  process.on("message", async ({ name, sessions, turns, concurrency, pauseMs }) => {
    const latencies = [];
    let next = 0;
    const began = performance.now();
    const lane = async () => {
      while (next < sessions) {
        const session = `${name}-${next++}`;
        for (let count = 0; count < turns; count++) {
          const start = performance.now();
          const answer = await turn(session);
          if (answer !== ANSWER) throw new Error(`Session ${session} answered ${JSON.stringify(answer)}`);
          latencies.push(performance.now() - start);
          if (pauseMs) await sleep(pauseMs);
        }
      }
    };
    await Promise.all(Array.from({ length: concurrency }, lane));
    process.send({ latencies, seconds: (performance.now() - began) / 1000 });
  });
  process.on("disconnect", () => process.exit());
  process.send("ready");
}

/** The agent loop, for the systems that leave it to the programmer. `step` makes a result durable. */
export async function agentLoop(openai, history, step = (_name, work) => work()) {
  const messages = [...history, { role: "user", content: QUESTION }];
  for (;;) {
    const message = await step("model", async () => {
      const request = {
        model: "scripted",
        messages: [{ role: "system", content: setup.system }, ...messages],
        tools: setup.tools,
      };
      return (await openai.chat.completions.create(request)).choices[0].message;
    });
    messages.push(message);
    if (!message.tool_calls) return messages;
    for (const call of message.tool_calls) {
      const content = await step("tool", () => readTool(JSON.parse(call.function.arguments)));
      messages.push({ role: "tool", tool_call_id: call.id, content });
    }
  }
}
