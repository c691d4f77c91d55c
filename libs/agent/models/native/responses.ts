import { createOpenAI } from "@ai-sdk/openai";
import type { CallProtocol } from "../types.ts";
import { callNative } from "./call.ts";

const LEAST_OUTPUT = 16;

export const call: CallProtocol = (attempt) => {
  const { endpoint, request, effort, facts, lessons } = attempt;
  const accepts = (field: string): boolean => !lessons.refusedFields.includes(field);
  // On Azure the id is a deployment's name, which says nothing of the model behind it.
  const mayThink = facts.window === undefined || facts.thinking !== undefined;
  const thinks =
    accepts("include") && accepts("reasoning") && (facts.thinking !== undefined || (mayThink && effort !== undefined));
  const limit = accepts("max_output_tokens") ? request.maxTokens : undefined;
  return callNative(attempt, {
    model: (fetch) =>
      createOpenAI({ baseURL: endpoint.apiBase, apiKey: endpoint.apiKey ?? "", fetch }).responses(endpoint.model),
    maxOutputTokens: limit && Math.max(limit, LEAST_OUTPUT),
    providerOptions: {
      openai: {
        store: false,
        forceReasoning: thinks,
        include: mayThink && accepts("include") ? ["reasoning.encrypted_content"] : undefined,
        reasoningEffort: effort === "adaptive" ? undefined : effort,
        promptCacheKey: accepts("prompt_cache_key") ? request.cacheKey : undefined,
      },
    },
    // This protocol's default would make every optional argument required.
    strictTools: false,
    extraBody: endpoint.extraBody,
  });
};
