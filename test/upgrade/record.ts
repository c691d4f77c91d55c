// Records what a release stores, mid-turn too, for released-data.test.ts. Run it once for each release:
//   node test/support/run.mjs test/upgrade/record.ts <that release's dist/krill.js> test/upgrade/releases/<version>.json
import { writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { callsTool, says } from "../support/scripted-model.ts";
import { Stack } from "../support/stack.ts";
import { gate, until } from "../support/wait.ts";
import { CONFIG, dump } from "./stored-data.ts";

const [bin = "", output = ""] = process.argv.slice(2);
const stack = await Stack.start({ bin: resolve(bin), config: CONFIG });
const hangs = (hold: ReturnType<typeof gate>) => () => hold.pass().then(() => says("never sent"));
const killAll = (...names: string[]) =>
  Promise.all(stack.processes.filter(({ name }) => names.includes(name)).map((service) => service.kill()));
try {
  for (const id of ["archived", "idle"]) {
    const chat = stack.chat([says("Noted.")], { id });
    const { session_key } = await chat.ask(`My word is ${id}.`);
    await chat.control("steering_mode", { mode: "all" });
    await until("the archive", () =>
      stack.read(`workspace/sessions/${session_key}.meta.json`).includes("steeringMode"),
    );
    await until("eviction to be set", async () => (await stack.redis.pttl(`krill:{${session_key}}:state`)) > 0);
    if (id === "archived") await stack.redis.del(`krill:{${session_key}}:state`, `krill:{${session_key}}:history`);
  }

  const approval = stack.chat([callsTool("append_file", { path: "approved", content: "x" })], { id: "approval" });
  approval.send("Append it.");
  await approval.shown(({ kind }) => kind === "approval");

  const [inModel, inChild] = [gate(), gate()];
  const model = stack.chat([callsTool("exec", { action: "run", command: "echo once" }), hangs(inModel)], {
    id: "model",
  });
  model.send("Run it.");
  stack.chat([callsTool("subagent", { task: "Count owls." }), hangs(inChild)], { id: "subturn" }).send("Delegate it.");
  await Promise.all([inModel.reached, inChild.reached]);
  await model.queue("And then this.");

  await killAll("tool-executor");
  const tool = stack.chat([callsTool("write_file", { path: "queued", content: "y" })], { id: "tool" });
  tool.send("Write it.");
  const toolState = `krill:{${await tool.key()}}:state`;
  await until("the turn to wait", async () => (await stack.redis.hget(toolState, "status")) === "waiting");

  await killAll("turn-worker", "subturn");
  await stack.chat([], { id: "unread" }).queue("Hello.");
  await killAll("ingress");

  const json = JSON.stringify(await dump(stack), null, 1);
  if (json.includes(stack.home)) throw new Error("The recording names this machine's folders.");
  writeFileSync(output, `${json}\n`);
} finally {
  await stack.close();
}
