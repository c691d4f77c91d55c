// What a turn costs in round trips, so that a slower design shows without a clock.
import { expect, it, onTestFinished } from "vitest";
import { callsTool, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const stack = sharedStack({ services: { subturn: 0 }, files: { "workspace/notes.txt": "milk" } });

/** From the publish until the session is in its files, for a session that no worker holds. */
async function count(call) {
  const chat = stack.chat([call, says("Done.")]);
  const key = await chat.key();
  const counts = { actorScripts: 0, jobsAdded: 0, natsMessages: 0 };
  const monitor = await (stack.redis as any).monitor();
  onTestFinished(() => monitor.disconnect());
  monitor.on("monitor", (_time, [command, ...args], source) => {
    if (source !== "lua" && /^eval/i.test(command) && args.includes(`krill:{${key}}:state`)) counts.actorScripts++;
    if (/^lpush$/i.test(command) && args[0].endsWith(":wait")) counts.jobsAdded++;
  });
  const subscription = stack.nats.subscribe("krill.>", { callback: () => void counts.natsMessages++ });
  await stack.nats.flush();

  await chat.ask("go");
  await until("the archive", async () => (await stack.redis.hget(`krill:{${key}}:state`, "saved")) === "1");
  await subscription.drain();
  monitor.disconnect();
  return counts;
}

/** A busy machine can only add to the counts, by making a wait run out. The least of a few turns is the design's. */
async function least(call) {
  const runs = [await count(call), await count(call), await count(call)];
  return Object.fromEntries(Object.keys(runs[0]).map((name) => [name, Math.min(...runs.map((run) => run[name]))]));
}

it.skipIf(process.env.KRILL_TEST_REDIS === "cluster").each([
  ["read_file", { path: "notes.txt" }],
  ["append_file", { path: "log.txt", content: "x" }],
])("a turn of model, %s, model takes the one path, within its round trips", async (tool, args) => {
  const { actorScripts, jobsAdded, natsMessages } = await least(callsTool(tool, args));
  // The activation and the tool call.
  expect(jobsAdded).toBe(2);
  // Deliver, acquire, five commits, the call's start, its result, the read of that, release, and three for the archive.
  // Then one for each of the two kept requests, which looks whether the session was erased meanwhile.
  expect(actorScripts).toSatisfy((count: number) => count > 0 && count <= 16);
  // In, eight events, the nudge for the result, and out. Each model call adds its usage, and two for its kept request.
  expect(natsMessages).toSatisfy((count: number) => count > 0 && count <= 17);
});
