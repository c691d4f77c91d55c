import { readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { describe, expect, it } from "vitest";
import { resolveModels } from "#core/config";
import { Launcher } from "#infra/sandbox";
import { silentLogger as log } from "#infra/telemetry";
import { put, scratchHome } from "../../../test/support/scratch-home.ts";
import { extractCalls } from "./cli-prompt.ts";
import { MemoryModelHealth, Provider } from "./index.ts";

/** Installs a stand-in for the CLI that records its arguments and input, and then runs `script`. */
async function standIn(model: string, script: string | undefined, entry = {}) {
  const { dir, settings, workspace } = await scratchHome({ model_list: [{ model_name: "cli", model, ...entry }] });
  const program = model.startsWith("claude") ? "claude" : "codex";
  if (script) put(join(dir, "bin", program), `#!/bin/sh\nprintf '%s\\0' "$@" >argv\ncat >input\n${script}`, 0o755);
  const PATH = [join(dir, "bin"), ...(script ? ["/usr/bin", "/bin"] : [])].join(delimiter);
  const launcher = await Launcher.create(settings, log, { PATH });
  const provider = new Provider({ launcher, health: new MemoryModelHealth(), log, redact: (text) => text });
  const models = resolveModels(settings.config, { primary: "cli", fallbacks: [] });
  const options = { models, maxRetries: 0, backoffSec: 0, workspace, signal: new AbortController().signal };
  const recorded = (name: string) => readFileSync(join(workspace, name), "utf8");
  return {
    workspace,
    ask: (messages = [system, user], tools = []) =>
      provider.complete({ messages, tools, maxTokens: 9, temperature: 0 }, options).then(({ reply }) => reply),
    argv: () => recorded("argv").split("\0").slice(0, -1),
    input: () => recorded("input"),
  };
}

const prints = (...lines) => `cat <<'END'\n${lines.map((line) => JSON.stringify(line)).join("\n")}\nEND\n`;
const system = { role: "system", content: "Be brief." };
const user = { role: "user", content: "Hi" };
const call = { id: "c1", type: "function", function: { name: "read_file", arguments: '{"path":"}"}' } };
const calls = JSON.stringify({ tool_calls: [call] });

describe("claude-cli", () => {
  it("gets a lone message as it is, with no tools of its own and no saved session", async () => {
    const cli = await standIn("claude-cli/claude-code", prints({ result: "Hello" }));
    expect(await cli.ask()).toMatchObject({ content: "Hello" });
    expect(cli.argv()).toEqual([
      ...["-p", "--output-format", "json", "--no-chrome", "--no-session-persistence"],
      ...["--tools", "", "--strict-mcp-config", "--system-prompt", "Be brief."],
    ]);
    expect(cli.input()).toBe("Hi");
  });

  it("adds the tokens read from the cache and written to it to the prompt's", async () => {
    const usage = { input_tokens: 1, output_tokens: 2, cache_read_input_tokens: 4, cache_creation_input_tokens: 8 };
    const cli = await standIn("claude-cli/claude-code", prints({ result: "Hello", usage }));
    expect((await cli.ask()).usage).toMatchObject({
      prompt_tokens: 13,
      total_tokens: 15,
      cached_tokens: 4,
      cache_write_tokens: 8,
    });
  });

  it("is told of tools and earlier results, and can call a tool", async () => {
    const cli = await standIn("claude-cli/opus", prints({ result: `Looking.\n${calls}` }));
    const history = [user, { role: "assistant", content: "Sure" }, { role: "tool", tool_call_id: "c0", content: "42" }];
    const tool = { type: "function", function: { name: "read_file", description: "Reads.", parameters: {} } };
    expect(await cli.ask(history, [tool])).toMatchObject({
      content: "Looking.",
      tool_calls: [call],
      finish_reason: "tool_calls",
    });
    expect(cli.input()).toBe("User: Hi\nAssistant: Sure\n[Tool Result for c0]: 42");
    expect(cli.argv().slice(-3)).toEqual([expect.stringContaining("read_file"), "--model", "opus"]);
  });

  it("gets a system prompt too long for a command line on its input", async () => {
    const cli = await standIn("claude-cli/opus", prints({ result: "Hello" }));
    await cli.ask([{ role: "system", content: "x".repeat(200_000) }, user]);
    expect(cli.input()).toHaveLength(200_004);
  });

  it.each([
    [prints({ result: "Prompt is too long", is_error: true }), "context_overflow", /too long/],
    ["echo 'Not logged in' >&2; exit 1", "provider_error", /exit code 1.*Log in/],
    [undefined, "provider_error", /"claude": not found/],
  ])("says why it failed (%#)", async (script, code, message) => {
    const cli = await standIn("claude-cli/opus", script);
    await expect(cli.ask()).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  });

  it("is killed at request_timeout", async () => {
    const cli = await standIn("claude-cli/opus", "sleep 600", { request_timeout: 0.2 });
    await expect(cli.ask()).rejects.toThrow("timed out after 0.2 s");
  });
});

describe("codex-cli", () => {
  const message = (text) => ({ type: "item.completed", item: { type: "agent_message", text } });

  const done = { type: "turn.completed", usage: { input_tokens: 1000, cached_input_tokens: 900, output_tokens: 2 } };
  const remark = message("I will look into it now.");

  it("answers with its last message, whatever else it prints, and saves no session", async () => {
    const reconnected = { type: "error", message: "Reconnecting... 1/5" };
    const cli = await standIn("codex-cli/o3", `echo noise\n${prints(remark, reconnected, message("Done."), done)}`);
    expect(await cli.ask()).toMatchObject({ content: "Done." });
    expect(cli.argv()).toContain("--ephemeral");
    expect(cli.argv().slice(-5)).toEqual(["-m", "o3", "-C", cli.workspace, "-"]);
    expect(cli.input()).toBe("Be brief.\n\nHi");
  });

  it("counts cached tokens once", async () => {
    const cli = await standIn("codex-cli/o3", prints(message("Done."), done));
    expect((await cli.ask()).usage).toMatchObject({ prompt_tokens: 1000, cached_tokens: 900, total_tokens: 1002 });
  });

  it.each([
    ["the turn fails", prints(remark, { type: "turn.failed", error: { message: "No luck" } })],
    ["it exits with an error", `${prints(remark, done)}echo 'No luck' >&2; exit 1`],
    ["the turn ends at an error", prints(remark, { type: "error", message: "No luck" })],
  ])("does not pass off a remark as the answer when %s", async (_when, script) => {
    const cli = await standIn("codex-cli/o3", script);
    await expect(cli.ask()).rejects.toThrow("No luck");
  });

  it("fails when there is an error and no text", async () => {
    const cli = await standIn("codex-cli/codex-cli", prints({ type: "turn.failed", error: { message: "No luck" } }));
    await expect(cli.ask()).rejects.toThrow("No luck");
    expect(cli.argv()).not.toContain("-m");
  });
});

it("finds calls in a code fence, and leaves broken ones as text", () => {
  expect(extractCalls(`One moment.\n\`\`\`json\n${calls}\n\`\`\``)).toEqual({
    content: "One moment.",
    tool_calls: [call],
  });
  expect(extractCalls('{"tool_calls": [')).toEqual({ content: '{"tool_calls": [', tool_calls: [] });
});
