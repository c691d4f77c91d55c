import type { Halt, HookScope, LlmRequest } from "#agent/hooks";
import type { CallOptions, Payer } from "#agent/models";
import { firstEndpoint, type ModelChoice, resolveAgent, resolveModels } from "#core/config";
import { historyTokens, sharedLength, stampedText, toolTokens } from "#core/context";
import type { ChatMessage, ModelReply, NativeReply, ResponseFormat, ToolDefinition } from "#core/protocol";
import { forHooks, fromHooks } from "./hooked-messages.ts";
import { type RequestServices, withSystem } from "./request.ts";
import { inlineMedia } from "./request-media.ts";
import type { Services } from "./turn-services.ts";

/** What hooks are shown when nobody has chosen a temperature. It is sent only if they change it. */
const SHOWN_TEMPERATURE = 0.7;

/** What it takes to choose a model, build its request and ask it. */
export type ModelCallServices = RequestServices | "env" | "hooks" | "media" | "requests";

export interface Question {
  scope: HookScope;
  purpose: Payer["purpose"];
  /** W3C `traceparent` of the turn's message. */
  trace?: string;
  model: ModelChoice;
  messages: ChatMessage[];
  tools: ToolDefinition[];
  /** In place of the model's usual output limit. */
  maxTokens?: number;
  /** This is the closing call after an interrupt. */
  terminal: boolean;
  forbidCalls: boolean;
  responseFormat?: ResponseFormat;
  /** False if the model cannot be shown images. */
  images: boolean;
  /** Told what is about to be sent, once the hooks have had their say. */
  onRequest?(payload: Record<string, unknown>): void;
}

export type ModelOutcome = Halt | { action: "continue"; reply: ModelReply; model: string; native: NativeReply };

/** One model call, from `before_llm` to the reply. Turns, SubTurns and `/btw` all come through here. */
export async function askModel(
  {
    env,
    provider,
    hooks,
    media,
    calibration,
    requests,
  }: Services<"env" | "provider" | "hooks" | "media" | "calibration" | "requests">,
  question: Question,
  options: Pick<CallOptions, "signal" | "onDelta" | "onRetry">,
): Promise<ModelOutcome> {
  const { config } = env;
  const { temperature, max_llm_retries, llm_retry_backoff_secs, turn_profile } = config.agents.defaults;
  const { scope, model, forbidCalls } = question;
  const { output } = provider.limits(firstEndpoint(config, model.primary), question.maxTokens);
  const shown = {
    max_tokens: output,
    temperature: temperature ?? SHOWN_TEMPERATURE,
    prompt_cache_key: scope.sessionKey,
  };
  let request: LlmRequest = {
    model: model.primary,
    messages: question.messages,
    tools: question.tools,
    options: shown,
    graceful_terminal: question.terminal,
  };
  if (hooks.has("before_llm")) {
    const verdict = await hooks.beforeLlm(scope, { ...request, messages: forHooks(request.messages) });
    if (verdict.action !== "continue") return verdict;
    const changed = fromHooks(request.messages, verdict.request.messages);
    const system = changed.find(({ role }) => role === "system") ?? { role: "system", content: "" };
    request = { ...request, ...verdict.request, messages: withSystem(system, changed) };
  }

  const models = resolveModels(
    config,
    request.model === model.primary ? model : { primary: request.model, fallbacks: [] },
  );
  const { messages, tools, options: settings } = request;
  const hasMedia = messages.some(({ media }) => media?.length);
  const inlined = hasMedia ? await inlineMedia(media, messages, { images: question.images }) : messages;
  // Without a system prompt nothing would explain the stamps.
  const stamps = turn_profile.system_prompt.mode !== "off";
  question.onRequest?.({
    Model: request.model,
    MessagesCount: messages.length,
    ToolsCount: forbidCalls ? 0 : tools.length,
    MaxTokens: settings.max_tokens,
    Temperature: settings.temperature,
  });

  const complete: typeof provider.complete = (sent, call) =>
    requests.keep(scope, request.model, sent, provider.complete(sent, call));
  const {
    reply,
    model: answeredBy,
    native,
  } = await complete(
    {
      messages: stamps ? inlined.map((message) => ({ ...message, content: stampedText(message) })) : inlined,
      tools,
      forbidCalls,
      responseFormat: question.responseFormat,
      maxTokens: settings.max_tokens === shown.max_tokens ? question.maxTokens : settings.max_tokens,
      temperature: settings.temperature === shown.temperature ? temperature : settings.temperature,
      cacheKey: settings.prompt_cache_key,
      sharedChars: sharedLength(messages[0]?.content ?? ""),
    },
    {
      ...options,
      models,
      maxRetries: max_llm_retries,
      backoffSec: llm_retry_backoff_secs,
      workspace: resolveAgent(config, scope.agentId).workspace,
      scope: { ...scope, trace: question.trace },
      payer: { sessionKey: scope.route.sessionKey, context: scope.context, purpose: question.purpose },
    },
  );
  // Images cost what no formula knows, and would skew what is learnt about text.
  if (!hasMedia && answeredBy === models[0])
    calibration.observe(request.model, historyTokens(messages) + toolTokens(tools), reply.usage?.prompt_tokens);
  return { action: "continue", reply, model: answeredBy.name, native };
}
