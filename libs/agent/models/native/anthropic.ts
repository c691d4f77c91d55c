import { createAnthropic } from "@ai-sdk/anthropic";
import type { CallProtocol } from "../types.ts";
import { callNative } from "./call.ts";
import { claudeThinking, dropsStaleThinking } from "./claude-thinking.ts";

export const call: CallProtocol = (attempt) => {
  const { endpoint, request, lessons } = attempt;
  const { thinking, effort, maxOutputTokens } = claudeThinking(attempt);
  const caches = request.cacheKey && !lessons.refusedFields.includes("cache_control");
  const cacheControl = caches ? { type: "ephemeral" } : undefined;
  const binding = dropsStaleThinking(attempt)
    ? { type: "adaptive", ...thinking, blockBinding: { prefixMismatchBehavior: "drop_block" } }
    : thinking;
  return callNative(attempt, {
    // Left undefined, the key would be read from the environment.
    model: (fetch) =>
      createAnthropic({ baseURL: endpoint.apiBase, apiKey: endpoint.apiKey ?? "", fetch })(endpoint.model),
    maxOutputTokens,
    // Streamed without a check, a call's arguments may be broken JSON.
    providerOptions: { anthropic: { thinking: binding, effort, cacheControl, toolStreaming: false } },
    cacheMarks: cacheControl && { system: { anthropic: { cacheControl } } },
    extraBody: endpoint.extraBody,
  });
};
