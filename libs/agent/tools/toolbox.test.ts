import { createRequire } from "node:module";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { put, SECRET } from "../../../test/support/scratch-home.ts";
import { testToolbox } from "../../../test/support/toolbox.ts";
import { ToolSpec } from "./index.ts";

const zod = createRequire(import.meta.url).resolve("zod");

/** A toolbox with one custom tool, `mine`. `fields` is source text that adds to its declaration or overrides it. */
function withTool(fields: string, config = {}) {
  const source = `
    import { z } from ${JSON.stringify(zod)};
    export default [{ name: "mine", description: "Mine.", parameters: z.object({}), ...{ ${fields} } }];`;
  return testToolbox((dir) => ({ ...config, krill: { tool_modules: [put(join(dir, "tool.mjs"), source)] } }));
}

describe("the catalogue", () => {
  it("is sorted, survives JSON, and leaves out what is switched off", async () => {
    const { toolbox, run } = await testToolbox({ tools: { exec: { enabled: false } } });
    const catalog = toolbox.catalog();
    expect(catalog.map(({ name }) => name).join(" ")).toBe(
      "append_file cron edit_file list_dir load_image read_file send_file web_fetch write_file",
    );
    expect(ToolSpec.array().parse(JSON.parse(JSON.stringify(catalog)))).toEqual(catalog);
    expect(await run("exec", {})).toEqual({ for_llm: 'tool "exec" not found', is_error: true });
  });

  it("calls only tools without side effects repeatable", async () => {
    const { toolbox } = await testToolbox();
    const names = ["read_file", "append_file", "exec", "unknown"];
    expect(names.filter((name) => toolbox.isRepeatable(name))).toEqual(["read_file"]);
  });
});

describe("a custom tool", () => {
  it("gets its arguments through its schema", async () => {
    const { text } = await withTool(
      "parameters: z.object({ n: z.int().max(9).default(4) }), run: ({ n }) => String(n)",
    );
    expect(await text("mine", { n: null })).toBe("4");
    expect(await text("mine", { n: 10 })).toBe('invalid arguments for tool "mine": property "n": must be <= 9');
    expect(await text("mine", { m: 1 })).toBe('invalid arguments for tool "mine": unexpected property "m"');
  });

  it.each([
    ['run() { throw new Error("No luck"); }', "No luck"],
    ["run() {}", "must return a string"],
    ["run: () => ({ answer: 42 })", "must return a string"],
    ["timeoutMs: 20, run: () => new Promise(() => {})", "timed out after 0.02s"],
  ])("gives an error result with %s", async (fields, message) => {
    const { run } = await withTool(fields);
    expect(await run("mine", {})).toEqual({ is_error: true, for_llm: expect.stringContaining(message) });
  });

  it("has a huge result filtered and then cut", async () => {
    const { text } = await withTool(`run: () => "x".repeat(256 * 1024 - 15) + "${SECRET}" + "y".repeat(2e6)`);
    expect((await text("mine", {})).slice(256 * 1024 - 16)).toMatch(/^x\[FILTERED\]y{5}\n\[TRUNCATED/);
  });

  it("can answer later, under the same rules", async () => {
    const { run } = await withTool(
      `run: () => ({ for_llm: "Started", later: Promise.reject(new Error("${SECRET}")) })`,
    );
    const outcome = await run("mine", {});
    expect(outcome).toMatchObject({ for_llm: "Started", async: true });
    expect(await outcome.later).toEqual({ for_llm: "[FILTERED]", is_error: true });
  });

  it("can attach a file", async () => {
    const { run, media } = await withTool(
      'run: async (_, { saveMedia }) => ({ media: [await saveMedia({ bytes: Buffer.from("Hi") })] })',
    );
    expect(`${await media.read((await run("mine", {})).media[0])}`).toBe("Hi");
  });

  it("can replace a built-in tool that is switched off", async () => {
    const { text } = await withTool('name: "exec", run: () => "Mine"', { tools: { exec: { enabled: false } } });
    expect(await text("exec", {})).toBe("Mine");
  });

  it.each([
    ["run: 1", /tool.mjs does not define a tool \(run: must be a function/],
    ['name: "my tool", run() {}', /name: must be 1 to 64/],
    ["parameters: z.string(), run() {}", /must be a z.object/],
    ['name: "exec", run() {}', /"exec", a name that is taken/],
  ])("stops start-up with %s", async (fields, message) => {
    await expect(withTool(fields)).rejects.toThrow(message);
  });
});
