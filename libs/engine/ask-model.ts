import { type ModelChoice, type ModelEndpoint, resolveAgent, resolveModels } from "#config";
import { historyTokens, toolTokens } from "#context";
import type { Halt, HookScope } from "#hooks";
import type { ChatMessage, ModelReply, ToolDefinition } from "#protocol";
import type { CallOptions } from "#provider";
import { observeModelCall } from "#telemetry";
import type { Kit } from "./kit.ts";
import { withSystem } from "./request.ts";
import { inlineMedia } from "./request-media.ts";

export interface Question {
  scope: HookScope;
  /** W3C `traceparent` of the turn's message. */
  trace?: string;
  model: ModelChoice;
  messages: ChatMessage[];
  tools: ToolDefinition[];
  maxTokens: number;
  terminal: boolean;
  /** False if the model cannot be shown images. */
  images: boolean;
  /** Told what is about to be sent, once the hooks have had their say. */
  onRequest?(payload: Record<string, unknown>): void;
}

export type Answer = Halt | { action: "continue"; reply: ModelReply; model: string };

/** One model call, from `before_llm` to the reply. Turns, SubTurns and `/btw` all come through here. */
export async function askModel(
  kit: Kit,
  question: Question,
  options: Pick<CallOptions, "signal" | "onDelta" | "onRetry">,
): Promise<Answer> {
  const { config } = kit.settings;
  const { temperature, max_llm_retries, llm_retry_backoff_secs } = config.agents.defaults;
  const { scope, model } = question;
  let request = {
    model: model.primary,
    messages: question.messages,
    tools: question.tools,
    options: { max_tokens: question.maxTokens, temperature, prompt_cache_key: scope.agentId },
    graceful_terminal: question.terminal,
  };
  if (kit.hooks.has("before_llm")) {
    const verdict = await kit.hooks.beforeLlm(scope, request);
    if (verdict.action !== "continue") return verdict;
    const system = verdict.request.messages.find(({ role }) => role === "system") ?? { role: "system", content: "" };
    request = { ...request, ...verdict.request, messages: withSystem(system, verdict.request.messages) };
  }

  const models: ModelEndpoint[] = resolveModels(
    config,
    request.model === model.primary ? model : { primary: request.model, fallbacks: [] },
  );
  const { messages, options: settings } = request;
  const tools = question.terminal ? [] : request.tools;
  const hasMedia = messages.some(({ media }) => media?.length);
  const sent = hasMedia ? await inlineMedia(kit.media, messages, { images: question.images }) : messages;
  question.onRequest?.({
    Model: request.model,
    MessagesCount: messages.length,
    ToolsCount: tools.length,
    MaxTokens: settings.max_tokens,
    Temperature: settings.temperature,
  });

  const limits = { maxTokens: settings.max_tokens, temperature: settings.temperature };
  const { model: answeredBy, ...reply } = await observeModelCall(
    { ...scope, trace: question.trace },
    { ...limits, model: models[0] },
    () =>
      kit.provider.complete(
        { ...limits, messages: sent, tools, promptCacheKey: settings.prompt_cache_key },
        {
          ...options,
          models,
          maxRetries: max_llm_retries,
          backoffSec: llm_retry_backoff_secs,
          workspace: resolveAgent(config, scope.agentId).workspace,
        },
      ),
  );
  // Images cost what no formula knows, and would skew what is learnt about text.
  if (!hasMedia)
    kit.calibration.observe(request.model, historyTokens(messages) + toolTokens(tools), reply.usage?.prompt_tokens);
  return { action: "continue", reply, model: answeredBy.name };
}
