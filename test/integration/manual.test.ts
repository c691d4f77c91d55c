import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { afterAll, expect, it } from "vitest";
import { startDemoModel } from "../../services/cli/demo-model.ts";
import { inRepo } from "../support/mcp-servers.ts";
import { sharedStack } from "../support/use-stack.ts";

const demo = await startDemoModel();
afterAll(() => demo.close());
const stack = sharedStack({
  files: { "workspace/a.txt": "" },
  config: (stack) => ({ model_list: [{ ...stack.modelEntry("scripted"), api_base: demo.url }] }),
});
const run = async (example) =>
  (await promisify(execFile)(process.execPath, [inRepo(`examples/${example}`)], { env: stack.env })).stdout;

it("the steering example gets one reply to both of its messages", async () => {
  expect(await run("steering.mjs")).toMatch(/^In reply to first and second:\n[\s\S]*FILE: a\.txt/);
});

it("the SubTurn example shows the child's tool under its parent's", async () => {
  expect(await run("subturns.mjs")).toMatch(
    /^main-turn-\d+ calls subagent\n {2}subturn-\d+ calls list_dir\n[\s\S]*FILE: a\.txt/,
  );
});
