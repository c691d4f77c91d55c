import type { ChatMessage } from "#core/protocol";
import type { Attempt } from "../types.ts";

const BUDGETS: Record<string, number> = { low: 4096, medium: 16_384, adaptive: 16_384, high: 32_000, xhigh: 64_000 };
const LEAST_BUDGET = 1024;

interface ClaudeThinking {
  thinking?: { type: "adaptive" | "disabled" } | { type: "enabled"; budgetTokens: number };
  effort?: string;
  /** The packages add the budget to this. */
  maxOutputTokens: number;
}

/** How Claude is asked to think, at Anthropic and on Bedrock alike. */
export function claudeThinking({ effort, facts, lessons, outputRoom, request }: Attempt): ClaudeThinking {
  const plain = { maxOutputTokens: outputRoom };
  const cannotThink = facts.output !== undefined && !facts.thinking;
  if (!effort || cannotThink || lessons.refusedFields.includes("thinking")) return plain;
  if (facts.thinking === "effort") {
    if (effort === "none" || effort === "minimal") return { ...plain, thinking: { type: "disabled" } };
    return { ...plain, thinking: { type: "adaptive" }, effort: effort === "adaptive" ? undefined : effort };
  }
  // A quarter of the output is left for the answer.
  const budgetTokens = Math.min(BUDGETS[effort] ?? 0, Math.floor(outputRoom * 0.75));
  if (budgetTokens < LEAST_BUDGET || !mayThink(request.messages)) return plain;
  return { thinking: { type: "enabled", budgetTokens }, maxOutputTokens: outputRoom - budgetTokens };
}

/** With a budget, a run of tool calls must open with Claude's own thinking. One that another model began goes on without. */
function mayThink(messages: ChatMessage[]): boolean {
  const lastAnswer = messages.findLastIndex(({ role, tool_calls }) => role === "assistant" && !tool_calls?.length);
  const opening = messages.slice(lastAnswer + 1).find(({ role }) => role === "assistant");
  return !opening || opening.krill_native?.parts?.[0]?.type === "reasoning";
}

/** A summary or a new memory changes the prefix. Thinking that was bound to the old one should be dropped, not refused. */
export function dropsStaleThinking({ facts, lessons, effort }: Attempt): boolean {
  return facts.bindsThinking === true && effort !== "none" && !lessons.refusedFields.includes("block_binding");
}
