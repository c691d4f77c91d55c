import { createGoogleGenerativeAI } from "@ai-sdk/google";
import type { Attempt, CallProtocol, Effort } from "../types.ts";
import { callNative } from "./call.ts";

const BUDGETS: Record<Effort, number> = {
  none: 0,
  minimal: 512,
  low: 1024,
  medium: 4096,
  high: 8192,
  xhigh: 16_384,
  adaptive: -1,
};

export const call: CallProtocol = (attempt) => {
  const { endpoint, request } = attempt;
  return callNative(attempt, {
    model: (fetch) =>
      createGoogleGenerativeAI({ baseURL: endpoint.apiBase, apiKey: endpoint.apiKey ?? "", fetch })(endpoint.model),
    maxOutputTokens: request.maxTokens,
    providerOptions: { google: { thinkingConfig: thinkingConfig(attempt) } },
    extraBody: endpoint.extraBody,
  });
};

function thinkingConfig({ endpoint, effort, facts, lessons }: Attempt): Record<string, string | number> | undefined {
  if (!effort || !facts.thinking || lessons.refusedFields.includes("thinkingConfig")) return undefined;
  // Pro models cannot stop thinking.
  const least = /-pro\b/.test(endpoint.model) && (effort === "none" || effort === "minimal") ? "low" : effort;
  if (facts.thinking === "budget") return { thinkingBudget: BUDGETS[least] };
  if (least === "adaptive") return undefined;
  return { thinkingLevel: least === "none" ? "minimal" : least === "xhigh" ? "high" : least };
}
