import { cutBytes, errorText, KrillError, type ToolResult, timerMs, toolError } from "#core/protocol";
import { checkArguments, tidy } from "./arguments.ts";
import { builtinTools, type ToolDependencies } from "./builtins.ts";
import { loadToolModule, toolFrom } from "./declared.ts";
import { execTool } from "./exec/exec.ts";
import { PathPolicy } from "./files/policy.ts";
import type { McpHub } from "./mcp/hub.ts";
import { SecretFilter } from "./secrets.ts";
import type { McpServerStatus, Tool, ToolContext, ToolOutcome, ToolSpec } from "./tool.ts";

const MAX_RESULT_BYTES = 256 * 1024;

/** The turn loop runs these itself, so a custom tool of the same name would never be called. */
const TURN_TOOLS = ["message", "spawn", "spawn_status", "subagent", "delegate"];

interface ToolboxOptions extends Omit<ToolDependencies, "policy" | "secrets"> {
  /** The catalogue, or the status of an MCP server, changed after `open` returned. */
  onChange?: () => void;
}

/** Every tool that an executor can run, and the rules that hold for all of them. */
export class Toolbox {
  #tools = new Map<string, Tool>();
  #mcp: McpHub | undefined;

  private constructor(
    private readonly dependencies: ToolDependencies,
    private readonly fixed: Tool[],
  ) {}

  static async open({ onChange, ...options }: ToolboxOptions): Promise<Toolbox> {
    const { settings, media } = options;
    const dependencies = { ...options, policy: new PathPolicy(settings), secrets: new SecretFilter(settings) };
    const tools = builtinTools(dependencies);
    for (const path of settings.config.krill.tool_modules) {
      for (const tool of await loadToolModule(path, media)) {
        if (TURN_TOOLS.includes(tool.name) || tools.some(({ name }) => name === tool.name)) {
          const remedy = "Rename it, or switch off the built-in tool that it replaces.";
          throw new KrillError("invalid_module", `${path} defines "${tool.name}", a name that is taken. ${remedy}`);
        }
        tools.push(tool);
      }
    }

    const toolbox = new Toolbox(dependencies, tools);
    if (settings.config.tools.mcp.enabled) {
      const { McpHub } = await import("./mcp/hub.ts");
      toolbox.#mcp = await McpHub.open(dependencies, () => {
        toolbox.#index();
        onChange?.();
      });
    }
    toolbox.#index();
    return toolbox;
  }

  /** Sorted by name, so that requests stay the same and providers can cache them. */
  catalog(): ToolSpec[] {
    return [...this.#tools.values()].map(({ run: _run, timeoutMs: _timeoutMs, ...spec }) => spec);
  }

  isRepeatable(name: string): boolean {
    return this.#tools.get(name)?.repeatable ?? false;
  }

  mcpServers(): McpServerStatus[] {
    return this.#mcp?.statuses() ?? [];
  }

  /** Never rejects, and nor does `later`: every failure is a result that the model can read. */
  async run(name: string, args: unknown, context: ToolContext): Promise<ToolOutcome> {
    const { later, ...result } = await this.#attempt(name, args, context).catch(failed);
    if (!later) return this.#presentable(result);
    return { ...this.#presentable(result), later: later.catch(failed).then((real) => this.#presentable(real)) };
  }

  /** Runs a job's command as `exec` would, with the time limit for jobs. Only an internal channel can have set it. */
  async runScheduled(command: string, context: ToolContext): Promise<ToolResult> {
    const { settings, media } = this.dependencies;
    const { tools } = settings.config;
    if (!tools.exec.enabled || !this.dependencies.launcher.runsCommands) {
      return toolError("The scheduled command did not run, since exec is switched off or lacks its sandbox.");
    }
    const exec = { ...tools.exec, allow_remote: true, timeout_seconds: tools.cron.exec_timeout_minutes * 60 };
    const config = { ...settings.config, tools: { ...tools, exec } };
    const tool = toolFrom(execTool({ ...this.dependencies, settings: { ...settings, config } }), media);
    return this.#presentable(await runInTime(tool, { command }, context).catch(failed));
  }

  async close(): Promise<void> {
    await this.#mcp?.close();
  }

  async #attempt(name: string, args: unknown, context: ToolContext): Promise<ToolOutcome> {
    const tool = this.#tools.get(name);
    if (!tool) return toolError(`tool "${name}" not found`);
    const fault = await checkArguments(name, tool.parameters, args);
    if (fault) return toolError(fault);
    return runInTime(tool, tidy(args, tool.parameters) as Record<string, unknown>, context);
  }

  #presentable(result: ToolResult): ToolResult {
    const { secrets, settings } = this.dependencies;
    const limit = Math.max(MAX_RESULT_BYTES, 2 * settings.config.tools.read_file.max_read_file_size);
    // Filtered before it is cut: half a secret would no longer be recognised.
    const present = (text: string): string => capped(secrets.text(text), limit).toWellFormed();
    return {
      ...result,
      for_llm: present(result.for_llm),
      ...(result.for_user && { for_user: present(result.for_user) }),
    };
  }

  #index(): void {
    const all = [...(this.#mcp?.tools() ?? []), ...this.fixed].sort(
      (a, b) => Number(a.name > b.name) - Number(a.name < b.name),
    );
    this.#tools = new Map(all.map((tool) => [tool.name, tool]));
  }
}

/** Settles at the deadline or on an abort even if the tool ignores its signal. */
function runInTime(tool: Tool, args: Record<string, unknown>, context: ToolContext): Promise<ToolOutcome> {
  const { name, timeoutMs } = tool;
  const controller = new AbortController();
  return new Promise((resolve, reject) => {
    context.signal.throwIfAborted();
    const stop = (code: string, what: string): void => {
      const reason = new KrillError(code, `tool "${name}" ${what}; it may have done part of its work`);
      reject(reason);
      controller.abort(reason);
      release();
    };
    const onAbort = (): void => stop("aborted", "was stopped");
    const onDeadline = (): void => stop("tool_timeout", `timed out after ${timeoutMs / 1000}s`);
    const timer = timeoutMs > 0 ? setTimeout(onDeadline, timerMs(timeoutMs)) : undefined;
    const release = (): void => context.signal.removeEventListener("abort", onAbort);
    context.signal.addEventListener("abort", onAbort);

    tool
      .run(args, { ...context, signal: controller.signal })
      .finally(() => clearTimeout(timer))
      .then((outcome) => {
        resolve(outcome);
        // Work that goes on in the background has no deadline, but can still be aborted.
        return outcome.later;
      })
      .catch(reject)
      .finally(release);
  });
}

function failed(error: unknown): ToolOutcome {
  return toolError(errorText(error));
}

function capped(text: string, limit: number): string {
  const kept = cutBytes(text, limit);
  if (kept.length === text.length) return text;
  return `${kept}\n[TRUNCATED - the result was ${Buffer.byteLength(text)} bytes; only the first ${limit} are shown.]`;
}
