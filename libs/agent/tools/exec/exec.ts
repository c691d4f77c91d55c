import { mkdir } from "node:fs/promises";
import { homedir } from "node:os";
import { resolve } from "node:path";
import { z } from "zod";
import { type Config, compilePattern } from "#core/config";
import { type ToolResult, toolError } from "#core/protocol";
import { type Launcher, type RunResult, resolveLinks } from "#infra/sandbox";
import { defineTool, type ToolDeclaration } from "../api.ts";
import type { PathPolicy } from "../files/policy.ts";
import { characterStart, type SecretFilter } from "../secrets.ts";
import { refusalOf } from "./guard.ts";

const MAX_OUTPUT_BYTES = 10_000;
const INTERNAL_CHANNELS = ["cli", "system", "subagent"];

const unavailable = "Not available.";

const Arguments = z.object({
  action: z.enum(["run", "list", "poll", "read", "write", "kill", "send-keys"]).describe('Only "run" is available.'),
  command: z.string().optional().describe("The shell command."),
  cwd: z.string().optional().describe("Where to run it. Default: the workspace."),
  timeout: z.int().optional().describe("Seconds, to give up sooner than the configured limit."),
  background: z.boolean().optional().describe(unavailable),
  pty: z.boolean().optional().describe(unavailable),
  sessionId: z.string().optional().describe(unavailable),
  data: z.string().optional().describe(unavailable),
  keys: z.string().optional().describe(unavailable),
});

export function execTool(
  config: Config,
  launcher: Launcher,
  policy: PathPolicy,
  secrets: SecretFilter,
): ToolDeclaration {
  const { exec } = config.tools;
  const patterns = exec.enable_deny_patterns
    ? { deny: exec.custom_deny_patterns.map(compilePattern), allow: exec.custom_allow_patterns.map(compilePattern) }
    : undefined;

  return defineTool({
    name: "exec",
    description: "Run a shell command and return its output. It gets no input, and what it starts ends with it.",
    parameters: Arguments,
    timeoutMs: 0,
    async run({ action, command, cwd: asked = ".", timeout = 0, background, pty }, place) {
      if (!exec.allow_remote && !INTERNAL_CHANNELS.includes(place.context.channel)) {
        return toolError("exec is restricted to internal channels (tools.exec.allow_remote is false)");
      }
      if (action !== "run" || background || pty) {
        return toolError('Background and pty commands are not supported. Use action "run" without them.');
      }
      if (!command?.trim()) return toolError('command is required for action "run"');

      await mkdir(place.root, { recursive: true });
      const cwd = resolve(place.root, asked);
      const mayName = (path: string): boolean =>
        !policy.refusal(resolveLinks(resolve(cwd, path.replace(/^(~|\$HOME)/, homedir))), place, "read");
      const rules = { patterns, restricted: policy.restricted, mayName, platform: process.platform };
      const refusal = mayName(cwd) ? refusalOf(command, rules) : "path outside working dir";
      if (refusal) return toolError(`Command blocked by safety guard (${refusal})`);

      const limits = [timeout, exec.timeout_seconds].filter((seconds) => seconds > 0);
      const seconds = limits.length > 0 ? Math.min(...limits) : 0;
      const run = await launcher.run({
        kind: "exec",
        argv: shellCommand(command),
        cwd,
        ...(config.krill.workspace_scope === "session" ? { sessionDir: place.root } : { workspace: place.root }),
        timeoutMs: seconds * 1000,
        maxOutputBytes: MAX_OUTPUT_BYTES + secrets.margin + 1,
        signal: place.signal,
      });
      return resultOf(run, seconds, secrets);
    },
  });
}

/** Runs `$1` with both outputs passed through `cat`, and keeps its exit code. */
const THROUGH_PIPES =
  'exec 5>&1; exit $({ { { sh -c "$1" </dev/null 2>&1 >&3 3>&- 4>&- 5>&-; echo $? >&4; } | cat >&2; } 3>&1 | cat >&5; } 4>&1)';

function shellCommand(command: string): string[] {
  if (process.platform === "win32") return ["powershell", "-NoProfile", "-NonInteractive", "-Command", command];
  // Node gives a child sockets for pipes, and Linux cannot open a socket by the name /dev/stderr.
  return /\/dev\/std(in|out|err)/.test(command) ? ["sh", "-c", THROUGH_PIPES, "sh", command] : ["sh", "-c", command];
}

/** The output is what gets cut, never the line that says how the command ended. */
function resultOf(run: RunResult, seconds: number, secrets: SecretFilter): ToolResult {
  // Errors are usually what matters, so a flood on stdout leaves them some room.
  const stdoutEnd = cutPoint(run.stdout, MAX_OUTPUT_BYTES - Math.min(run.stderr.length, MAX_OUTPUT_BYTES / 4));
  const stderrEnd = cutPoint(run.stderr, MAX_OUTPUT_BYTES - stdoutEnd);
  const omitted = run.stdout.length - stdoutEnd + run.stderr.length - stderrEnd + run.droppedBytes;
  const output = [
    secrets.slice(run.stdout, 0, stdoutEnd),
    stderrEnd > 0 ? `\nSTDERR:\n${secrets.slice(run.stderr, 0, stderrEnd)}` : "",
    omitted > 0 ? `\n... (truncated, ${omitted} more bytes)` : "",
  ].join("");

  if (run.timedOut) {
    const partial = output && `\n\nPartial output before timeout:\n${output}`;
    return toolError(`Command timed out after ${duration(seconds)}${partial}`);
  }
  if (run.code === 0) return { for_llm: output || "(no output)" };
  const killed = run.signal ? ` (killed by ${run.signal})` : "";
  return toolError(`${output}\n\n[Command exited with code ${run.code ?? -1}]${killed}`);
}

function cutPoint(bytes: Buffer, max: number): number {
  return bytes.length <= max ? bytes.length : characterStart(bytes, max);
}

/** As Go prints one, which is what skills written for PicoClaw expect: `5s`, `1m0s`. */
function duration(seconds: number): string {
  return seconds < 60 ? `${seconds}s` : `${Math.floor(seconds / 60)}m${seconds % 60}s`;
}
