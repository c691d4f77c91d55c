import type { z } from "zod";
import type { Config } from "#core/config";
import { describeIssues, errorText, type ModelReply, type RuntimeEvent, type ToolResult } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import type { Halt, HookedCall, HookScope, LlmRequest } from "./api.ts";
import { type HookOptions, startConfigured } from "./configured.ts";
import { isTimeout, withDeadline } from "./deadline.ts";
import type { Mounted, Stage, StageInput } from "./mounted.ts";
import { hookFailed } from "./rpc.ts";
import {
  AfterLlmVerdict,
  AfterToolVerdict,
  Approval,
  BeforeLlmVerdict,
  BeforeToolVerdict,
  changeRequest,
  keepsSystemMessages,
  SENT_OPTIONS,
} from "./verdicts.ts";

export type BeforeToolOutcome =
  | Halt
  | { action: "continue"; call: HookedCall }
  | { action: "respond"; call: HookedCall; result: ToolResult }
  | { action: "deny_tool"; call: HookedCall; reason: string };

/**
 * Runs the chain of hooks for each stage of a turn. Each hook sees the changes of those before it. No method throws
 * on a hook's account: an interceptor that fails is skipped, and an approver that fails denies.
 */
export class HookManager {
  #closing: Promise<unknown> | undefined;

  private constructor(
    private readonly hooks: Mounted[],
    private readonly timeouts: Config["hooks"]["defaults"],
    private readonly log: Logger,
  ) {}

  /** Of two hooks with one name, the later stays. */
  static async start(options: HookOptions): Promise<HookManager> {
    const started = await startConfigured(options);
    const hooks = [...new Map(started.map((hook) => [hook.name, hook])).values()].sort(
      (a, b) => Number(b.inProcess) - Number(a.inProcess) || a.priority - b.priority || (a.name < b.name ? -1 : 1),
    );
    await Promise.all(started.filter((hook) => !hooks.includes(hook)).map((hook) => hook.close()));
    return new HookManager(hooks, options.settings.config.hooks.defaults, options.log);
  }

  /** The hooks stay listed, so that a late call is denied by a closed approver rather than approved by none. */
  async close(): Promise<void> {
    this.#closing ??= Promise.all(this.hooks.map((hook) => hook.close()));
    await this.#closing;
  }

  has(stage: Stage): boolean {
    return this.hooks.some((hook) => hook.handlers[stage]);
  }

  observe(event: RuntimeEvent): void {
    if (!this.#closing) for (const hook of this.hooks) hook.observe?.(event);
  }

  async beforeLlm(scope: HookScope, request: LlmRequest): Promise<Halt | { action: "continue"; request: LlmRequest }> {
    for (const hook of this.#at("before_llm")) {
      const verdict = await this.#intercept(hook, "before_llm", request, scope, BeforeLlmVerdict);
      if (verdict && verdict.action !== "continue") return { action: verdict.action, reason: verdict.reason };
      const change = verdict?.request;
      if (change?.messages && !keepsSystemMessages(request.messages, change.messages)) {
        this.log.warn({ hook: hook.name }, "hook changed a system message; its change to the messages is discarded");
        change.messages = undefined;
      }
      const unsent = Object.keys(change?.options ?? {}).filter((name) => !SENT_OPTIONS.includes(name));
      if (unsent.length > 0)
        this.log.warn({ hook: hook.name, options: unsent }, "hook set options that are not sent; use extra_body");
      if (change) request = changeRequest(request, change);
    }
    return { action: "continue", request };
  }

  async afterLlm(
    scope: HookScope,
    model: string,
    reply: ModelReply,
  ): Promise<Halt | { action: "continue"; reply: ModelReply }> {
    for (const hook of this.#at("after_llm")) {
      const verdict = await this.#intercept(hook, "after_llm", { model, reply }, scope, AfterLlmVerdict);
      if (verdict && verdict.action !== "continue") return { action: verdict.action, reason: verdict.reason };
      // The tokens were spent whatever the hook makes of the reply.
      if (verdict?.reply) reply = { ...verdict.reply, usage: verdict.reply.usage ?? reply.usage };
    }
    return { action: "continue", reply };
  }

  async beforeTool(scope: HookScope, call: HookedCall): Promise<BeforeToolOutcome> {
    for (const hook of this.#at("before_tool")) {
      const verdict = await this.#intercept(hook, "before_tool", call, scope, BeforeToolVerdict);
      if (!verdict) continue;
      const { action, reason, result } = verdict;
      call = { tool: verdict.call?.tool || call.tool, arguments: verdict.call?.arguments ?? call.arguments };
      if (action === "respond") return result ? { action, call, result } : { action: "continue", call };
      if (action === "deny_tool") return { action, call, reason };
      if (action !== "continue") return { action, reason };
    }
    return { action: "continue", call };
  }

  async approveTool(scope: HookScope, call: HookedCall): Promise<{ approved: boolean; reason: string }> {
    for (const hook of this.#at("approve_tool")) {
      try {
        const { approved, reason } = await this.#ask(hook, "approve_tool", call, scope, Approval);
        if (!approved) return { approved: false, reason };
      } catch (error) {
        this.log.warn(
          { hook: hook.name, reason: errorText(error) },
          "approval hook gave no verdict; the call is denied",
        );
        return {
          approved: false,
          reason: `tool approval hook "${hook.name}" ${isTimeout(error) ? "timed out" : "failed"}`,
        };
      }
    }
    return { approved: true, reason: "" };
  }

  async afterTool(
    scope: HookScope,
    call: HookedCall,
    result: ToolResult,
    durationNs: number,
  ): Promise<Halt | { action: "continue"; result: ToolResult }> {
    for (const hook of this.#at("after_tool")) {
      const verdict = await this.#intercept(hook, "after_tool", { call, result, durationNs }, scope, AfterToolVerdict);
      if (verdict && verdict.action !== "continue") return { action: verdict.action, reason: verdict.reason };
      // Hooks do not know of tool discovery, and must not undo it by leaving the field out.
      if (verdict?.result)
        result = { ...(result.revealed_tools && { revealed_tools: result.revealed_tools }), ...verdict.result };
    }
    return { action: "continue", result };
  }

  #at(stage: Stage): Mounted[] {
    return this.hooks.filter((hook) => hook.handlers[stage]);
  }

  async #intercept<S extends Stage, V>(
    hook: Mounted,
    stage: S,
    input: StageInput<S>,
    scope: HookScope,
    schema: z.ZodType<V>,
  ): Promise<V | undefined> {
    try {
      return await this.#ask(hook, stage, input, scope, schema);
    } catch (error) {
      this.log.warn({ hook: hook.name, stage, reason: errorText(error) }, "hook skipped");
      return undefined;
    }
  }

  async #ask<S extends Stage, V>(
    hook: Mounted,
    stage: S,
    input: StageInput<S>,
    scope: HookScope,
    schema: z.ZodType<V>,
  ): Promise<V> {
    const { approval_timeout_ms, interceptor_timeout_ms } = this.timeouts;
    const ms = stage === "approve_tool" ? approval_timeout_ms : interceptor_timeout_ms;
    const returned = await withDeadline(ms, (signal) => hook.handlers[stage]?.(input, { ...scope, signal }));
    const answer = schema.safeParse(returned ?? {});
    if (!answer.success) throw hookFailed(`its answer is not valid: ${describeIssues(answer.error)}`);
    return answer.data;
  }
}
