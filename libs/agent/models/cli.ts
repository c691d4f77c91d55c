import { mkdir } from "node:fs/promises";
import { z } from "zod";
import { errorText, type ModelReply, parseJson, type Usage } from "#core/protocol";
import type { Launcher, RunResult } from "#infra/sandbox";
import { extractCalls, instructions, transcript } from "./cli-prompt.ts";
import { AttemptError, failureOf } from "./failure.ts";
import type { Attempt } from "./types.ts";

const MAX_OUTPUT_BYTES = 32 * 1024 * 1024;
/** Linux refuses one argument over 128 KiB, and Windows a command line over 32 K characters. */
const MAX_ARGUMENT_BYTES = process.platform === "win32" ? 24_000 : 120_000;

interface Dialect {
  command(attempt: Attempt, workspace: string): { argv: string[]; input: string };
  read(run: RunResult): { text: string; usage?: Usage };
}

export async function callCli(launcher: Launcher, attempt: Attempt, agentWorkspace: string): Promise<ModelReply> {
  const { endpoint, signal, onText } = attempt;
  const dialect = endpoint.protocol === "claude-cli" ? claude : codex;
  const cwd = endpoint.workspace || agentWorkspace;
  const limits = { timeoutMs: endpoint.requestTimeoutSec * 1000, maxOutputBytes: MAX_OUTPUT_BYTES, signal };
  const run = await mkdir(cwd, { recursive: true })
    .then(() => launcher.run({ kind: "provider", cwd, ...dialect.command(attempt, cwd), ...limits }))
    .catch((error: unknown) => {
      signal.throwIfAborted();
      throw new AttemptError("other", errorText(error));
    });
  if (run.timedOut)
    throw new AttemptError("timeout", `timed out after ${endpoint.requestTimeoutSec} s without an answer`);
  if (run.droppedBytes > 0) throw new AttemptError("server_error", "the CLI printed more than 32 MB");

  const { text, usage } = dialect.read(run);
  const { content, tool_calls } = extractCalls(text);
  if (content) onText?.(content, "");
  return { content, tool_calls, finish_reason: tool_calls.length > 0 ? "tool_calls" : "stop", usage };
}

const count = z.number().catch(0);

const ClaudeOutput = z.object({
  result: z.string().catch(""),
  is_error: z.boolean().catch(false),
  usage: z
    .object({
      input_tokens: count,
      output_tokens: count,
      cache_creation_input_tokens: count,
      cache_read_input_tokens: count,
    })
    .nullish(),
});

const claude: Dialect = {
  command({ endpoint, request }) {
    const system = instructions(request);
    const fits = Buffer.byteLength(system) <= MAX_ARGUMENT_BYTES && !system.includes("\0");
    const prompt = transcript(request.messages, "User: ");
    return {
      argv: [
        ...["claude", "-p", "--output-format", "json", "--no-chrome", "--no-session-persistence"],
        // Its own tools and MCP servers would act past Krill's hooks, and add 31 KB to each call.
        ...["--tools", "", "--strict-mcp-config"],
        ...(system && fits ? ["--system-prompt", system] : []),
        ...(endpoint.model === "claude-code" ? [] : ["--model", endpoint.model]),
      ],
      input: fits ? prompt : `${system}\n\n${prompt}`,
    };
  },

  read(run) {
    const output = ClaudeOutput.safeParse(parseJson(run.stdout.toString())).data;
    if (!output || output.is_error || run.code !== 0) throw cliFailure("claude", run, output?.result);
    const { result: text, usage } = output;
    if (!usage) return { text };
    // Unlike codex, claude leaves what it read from the cache or wrote to it out of `input_tokens`.
    const cache = {
      cached_tokens: usage.cache_read_input_tokens,
      cache_write_tokens: usage.cache_creation_input_tokens,
    };
    const input = usage.input_tokens + cache.cached_tokens + cache.cache_write_tokens;
    return { text, usage: usageOf(input, usage.output_tokens, cache) };
  },
};

const CodexEvent = z.discriminatedUnion("type", [
  z.object({
    type: z.literal("item.completed"),
    item: z.object({ type: z.literal("agent_message"), text: z.string() }),
  }),
  z.object({
    type: z.literal("turn.completed"),
    usage: z.object({ input_tokens: count, cached_input_tokens: count, output_tokens: count }),
  }),
  z.object({ type: z.literal("turn.failed"), error: z.object({ message: z.string() }) }),
  z.object({ type: z.literal("error"), message: z.string() }),
]);

const codex: Dialect = {
  command: ({ endpoint, request }, workspace) => ({
    argv: [
      ...["codex", "exec", "--json", "--dangerously-bypass-approvals-and-sandbox", "--skip-git-repo-check"],
      ...["--ephemeral", "--color", "never"],
      ...(endpoint.model === "codex-cli" ? [] : ["-m", endpoint.model]),
      ...["-C", workspace, "-"],
    ],
    input: [instructions(request), transcript(request.messages, "")].filter(Boolean).join("\n\n"),
  }),

  read(run) {
    let text = "";
    let usage: Usage | undefined;
    let error: string | undefined;
    let failed = run.code !== 0;
    for (const line of run.stdout.toString().split("\n")) {
      const event = CodexEvent.safeParse(parseJson(line)).data;
      // The messages before the last are remarks on work in progress.
      if (event?.type === "item.completed") text = event.item.text;
      if (event?.type === "error") error = event.message;
      if (event?.type === "turn.failed") {
        failed = true;
        error = event.error.message;
      }
      if (event?.type === "turn.completed") {
        const { input_tokens, output_tokens, cached_input_tokens } = event.usage;
        usage = usageOf(input_tokens, output_tokens, { cached_tokens: cached_input_tokens });
      }
    }
    // An `error` event may only announce a reconnection, so it counts unless the turn then completed with an answer.
    if (failed || (error !== undefined && !(usage && text))) throw cliFailure("codex", run, error);
    return { text, usage };
  },
};

function usageOf(
  prompt_tokens: number,
  completion_tokens: number,
  cache: { cached_tokens: number; cache_write_tokens?: number },
): Usage {
  return { prompt_tokens, completion_tokens, total_tokens: prompt_tokens + completion_tokens, ...cache };
}

function cliFailure(program: string, run: RunResult, reported: string | undefined): AttemptError {
  const said = reported || run.stderr.toString().trim() || run.stdout.toString().trim() || "no output";
  const status = /(?:API Error|status):? ([45]\d\d)\b/i.exec(said)?.[1];
  const { kind } = failureOf(status ? Number(status) : undefined, said);
  return new AttemptError(kind, `${program} failed (${run.signal ?? `exit code ${run.code}`}): ${said}`);
}
