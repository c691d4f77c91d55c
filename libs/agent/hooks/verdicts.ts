import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { ChatMessage, ModelReply, optional, ToolDefinition, ToolResult } from "#core/protocol";
import type { Halt, LlmRequest } from "./api.ts";

/** What hooks may answer. In-process hooks are checked too, since plain JavaScript can return anything. */

const reason = z.string().catch("");

function action<const Extra extends string = never>(...extra: Extra[]): z.ZodType<"continue" | Halt["action"] | Extra> {
  const names = z.literal(["continue", "abort_turn", "hard_abort", ...extra]);
  return z
    .preprocess((name) => (name === "" || name === "modify" ? "continue" : (name ?? "continue")), names)
    .default("continue");
}

export const SENT_OPTIONS = ["max_tokens", "temperature", "prompt_cache_key"];

const RequestChange = z.object({
  model: optional(z.string()),
  messages: optional(z.array(ChatMessage)),
  tools: optional(z.array(ToolDefinition)),
  options: optional(
    z.looseObject({
      max_tokens: optional(z.int().positive()),
      temperature: optional(z.number()),
      prompt_cache_key: optional(z.string()),
    }),
  ),
});

const CallChange = z.object({ tool: optional(z.string()), arguments: optional(z.record(z.string(), z.unknown())) });

export const BeforeLlmVerdict = z.object({ action: action(), reason, request: optional(RequestChange) });
export const AfterLlmVerdict = z.object({ action: action(), reason, reply: optional(ModelReply) });
export const BeforeToolVerdict = z.object({
  action: action("respond", "deny_tool"),
  reason,
  call: optional(CallChange),
  result: optional(ToolResult),
});
export const AfterToolVerdict = z.object({ action: action(), reason, result: optional(ToolResult) });
export const Approval = z.object({ approved: optional(z.boolean()), reason });

export function keepsSystemMessages(before: ChatMessage[], after: ChatMessage[]): boolean {
  const system = (messages: ChatMessage[]): unknown[] =>
    messages.flatMap(({ role, content, system_parts = [] }, index) =>
      role === "system" ? { index, content, system_parts } : [],
    );
  return isDeepStrictEqual(system(before), system(after));
}

export function changeRequest(request: LlmRequest, change: z.infer<typeof RequestChange>): LlmRequest {
  const options = Object.entries(change.options ?? {}).filter(([, value]) => value !== undefined);
  return {
    ...request,
    model: change.model || request.model,
    messages: change.messages ?? request.messages,
    tools: change.tools ?? request.tools,
    options: { ...request.options, ...Object.fromEntries(options) },
  };
}
