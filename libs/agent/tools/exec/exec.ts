import { mkdir } from "node:fs/promises";
import { homedir } from "node:os";
import { resolve } from "node:path";
import { z } from "zod";
import { compilePattern } from "#core/config";
import { INTERNAL_CHANNELS, KrillError, type ToolResult, toolError } from "#core/protocol";
import { type ChildSpec, locateShared, type RunResult, resolveLinks } from "#infra/sandbox";
import { defineTool, type RunContext, type ToolDeclaration } from "../api.ts";
import type { ToolDependencies } from "../builtins.ts";
import type { SecretFilter } from "../secrets.ts";
import { actOnJob } from "./job-actions.ts";
import type { BackgroundJobs, Job } from "./jobs.ts";
import { CAPTURED_BYTES, excerptOf } from "./output.ts";
import { shellCommand, terminalCommand } from "./shell-command.ts";

const MAX_OUTPUT_BYTES = 10_000;
/** A command that ends in a shell with no script, to which what is written is a command too. */
const OPEN_SHELL = /(^|[\s/;&|])(ba|z|da|k|a|c|tc|fi)?sh(\s+-\S+|\s+\d?>\S+)*\s*$/;

const Arguments = z.object({
  action: z
    .enum(["run", "list", "poll", "read", "write", "kill", "send-keys"])
    .optional()
    .describe("Default: run. The others are for background jobs."),
  command: z.string().optional().describe("The shell command."),
  cwd: z.string().optional().describe("Where to run it. Default: the workspace."),
  timeout: z.int().optional().describe("Seconds, to give up sooner than the configured limit."),
  background: z.boolean().optional().describe("Start it as a job with no time limit, and return its sessionId."),
  pty: z.boolean().optional().describe("Give a background job a terminal."),
  sessionId: z.string().optional().describe("The job."),
  data: z.string().optional().describe("For write: its input. No newline is added."),
  keys: z.string().optional().describe('For send-keys: such as "down,enter" or "ctrl-c".'),
});

export function execTool({ settings: { config }, launcher, policy, secrets, jobs }: ToolDependencies): ToolDeclaration {
  const { exec } = config.tools;
  const patterns = exec.enable_deny_patterns
    ? { deny: exec.custom_deny_patterns.map(compilePattern), allow: exec.custom_allow_patterns.map(compilePattern) }
    : undefined;

  async function screen(command: string, cwd: string, place: RunContext): Promise<void> {
    const { refusalOf } = await import("./guard/guard.ts");
    const mayName = (path: string): boolean =>
      locateShared(resolve(cwd, path), policy.shown(place, path)) !== undefined ||
      !policy.refusal(resolveLinks(resolve(cwd, path.replace(/^~/, homedir))), place, "read");
    const refusal = mayName(cwd)
      ? refusalOf(command, { patterns, cwd, mayName, platform: process.platform })
      : { why: "path outside working dir", detail: cwd };
    if (refusal)
      throw new KrillError("command_refused", `Command blocked by safety guard (${refusal.why}): ${refusal.detail}`);
  }

  function backgroundJobs(): BackgroundJobs {
    if (jobs && exec.max_background_jobs > 0) return jobs;
    throw new KrillError("unsupported", "background jobs are switched off (tools.exec.max_background_jobs)");
  }

  return defineTool({
    name: "exec",
    description:
      "Run a shell command and return its output. Unless it runs in the background, it gets no input and what it starts ends with it.",
    parameters: Arguments,
    timeoutMs: 0,
    async run({ action = "run", command, cwd: asked = ".", timeout = 0, background, pty = false, ...request }, place) {
      if (!exec.allow_remote && !INTERNAL_CHANNELS.includes(place.context.channel)) {
        return toolError("exec is restricted to internal channels (tools.exec.allow_remote is false)");
      }
      const session = place.rootSessionKey ?? place.sessionKey;
      if (action !== "run") {
        const screenInput = async (job: Job, text: string): Promise<void> =>
          OPEN_SHELL.test(job.command) ? screen(text, job.cwd, place) : undefined;
        return JSON.stringify(
          await actOnJob({ action, ...request }, { jobs: backgroundJobs(), session, secrets, screenInput }),
        );
      }
      if (!command?.trim()) return toolError('command is required for action "run"');

      await mkdir(place.root, { recursive: true });
      const cwd = resolve(place.root, asked);
      await screen(command, cwd, place);
      const spec: ChildSpec = {
        kind: "exec",
        ...(background && pty ? terminalCommand(command) : { argv: shellCommand(command, { background }) }),
        cwd,
        ...(config.krill.workspace_scope === "agent" ? { workspace: place.root } : { sessionDir: place.root }),
        mounts: policy.shown(place, `${command} ${asked}`),
      };
      if (background) {
        const sessionId = await backgroundJobs().start(session, { command, cwd, pty }, exec.max_background_jobs, () =>
          launcher.spawn(spec),
        );
        return JSON.stringify({ sessionId, status: "running" });
      }

      const limits = [timeout, exec.timeout_seconds].filter((seconds) => seconds > 0);
      const seconds = limits.length > 0 ? Math.min(...limits) : 0;
      const kept = { maxOutputBytes: CAPTURED_BYTES, endBytes: CAPTURED_BYTES };
      return resultOf(
        await launcher.run({ ...spec, ...kept, timeoutMs: seconds * 1000, signal: place.signal }),
        seconds,
        secrets,
      );
    },
  });
}

/** The output is what gets cut, never the line that says how the command ended. */
async function resultOf(run: RunResult, seconds: number, secrets: SecretFilter): Promise<ToolResult> {
  // Errors are usually what matters, so a flood on stdout leaves them some room.
  const room = MAX_OUTPUT_BYTES - Math.min(run.stderr.length, MAX_OUTPUT_BYTES / 2);
  const stdout = await excerptOf(run.captured.stdout, room, secrets);
  const stderr = await excerptOf(
    run.captured.stderr,
    MAX_OUTPUT_BYTES - Math.min(room, Buffer.byteLength(stdout)),
    secrets,
  );
  const output = stderr ? `${stdout}\nSTDERR:\n${stderr}` : stdout;

  if (run.timedOut) {
    const partial = output && `\n\nPartial output before timeout:\n${output}`;
    return toolError(`Command timed out after ${duration(seconds)}${partial}`);
  }
  if (run.code === 0) return { for_llm: output || "(no output)" };
  const killed = run.signal ? ` (killed by ${run.signal})` : "";
  return toolError(`${output}\n\n[Command exited with code ${run.code ?? -1}]${killed}`);
}

/** As Go prints one, which is what skills written for PicoClaw expect: `5s`, `1m0s`. */
function duration(seconds: number): string {
  return seconds < 60 ? `${seconds}s` : `${Math.floor(seconds / 60)}m${seconds % 60}s`;
}
