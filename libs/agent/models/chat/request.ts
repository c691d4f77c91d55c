import type { ModelEndpoint } from "#core/config";
import type { ChatMessage, ToolCall } from "#core/protocol";
import type { Attempt } from "../types.ts";

type Json = Record<string, unknown>;

const CACHE_MARK = { type: "ephemeral" };
/** What Gemini takes in place of a signature on a call that another model made. */
const NO_SIGNATURE = { google: { thought_signature: "skip_thought_signature_validator" } };

/** The body of a chat request. It names each field it sends, so that nothing stored leaks onto the wire. */
export function buildRequest(attempt: Attempt): Json {
  const { endpoint, request, lessons } = attempt;
  const accepts = (field: string): boolean => !lessons.refusedFields.includes(field);
  const format = request.responseFormat;
  const limitField = [endpoint.maxTokensField, "max_completion_tokens", "max_tokens"].find(accepts);
  const marksCache =
    accepts("cache_control") && request.cacheKey && isOpenRouter(endpoint) && /claude|qwen/i.test(endpoint.model);
  return {
    model: endpoint.model,
    ...(limitField && { [limitField]: request.maxTokens }),
    ...accepted(attempt, {
      temperature: request.temperature,
      ...(accepts("stream") && { stream: true, stream_options: { include_usage: true } }),
      ...(takesCacheKey(endpoint) && { prompt_cache_key: request.cacheKey }),
      ...(marksCache && { cache_control: CACHE_MARK }),
      ...(endpoint.provider === "minimax" && { reasoning_split: true }),
      ...thinking(attempt),
    }),
    ...(request.tools.length > 0 && { tools: request.tools, tool_choice: request.forbidCalls ? "none" : undefined }),
    response_format:
      format?.type === "json_schema" ? { ...format, json_schema: { name: "answer", ...format.json_schema } } : format,
    messages: request.messages.map((message) =>
      message.role === "system" && marksCache
        ? markedSystem(message.content, request.sharedChars)
        : wireMessage(message, attempt),
    ),
    ...endpoint.extraBody,
  };
}

function markedSystem(content: string, sharedChars = content.length): Json {
  const shared = { type: "text", text: content.slice(0, sharedChars), cache_control: CACHE_MARK };
  const rest = content.slice(sharedChars);
  return { role: "system", content: rest ? [shared, { type: "text", text: rest }] : [shared] };
}

function wireMessage(message: ChatMessage, attempt: Attempt): Json {
  const { role, content, reasoning_details, tool_calls, tool_call_id, krill_native } = message;
  if (role === "tool") return { role, content, tool_call_id };
  if (role !== "assistant") return { role, content: withImages(message) };

  const calls = tool_calls?.length ? tool_calls.map((call, index) => wireCall(call, index, attempt)) : undefined;
  const needsReasoning = attempt.facts.rules?.includes("calls_need_reasoning");
  const reasoning_content = message.reasoning_content ?? (needsReasoning ? "" : undefined);
  const { thinking, ...fields } = accepted(attempt, { reasoning_content, reasoning_details, ...krill_native?.fields });
  // Some providers refuse an empty text block, and all refuse null without calls.
  const text = calls && !content ? null : content;
  const thought = thinking ? { type: "thinking", thinking: [{ type: "text", text: thinking }] } : undefined;
  return {
    role,
    content: thought ? [thought, ...(text ? [{ type: "text", text }] : [])] : text,
    tool_calls: calls,
    ...fields,
  };
}

function withImages({ content, media = [] }: ChatMessage): string | Json[] {
  if (media.length === 0) return content;
  const text = content ? [{ type: "text", text: content }] : [];
  return [...text, ...media.map((url) => ({ type: "image_url", image_url: { url } }))];
}

function wireCall(call: ToolCall, index: number, attempt: Attempt): Json {
  // PicoClaw's session files keep Gemini's signature inside `function`.
  const signature = call.function.thought_signature;
  const own = call.extra_content ?? (signature ? { google: { thought_signature: signature } } : undefined);
  const needsSignature = index === 0 && attempt.facts.rules?.includes("calls_need_signature");
  return {
    id: call.id,
    type: "function",
    function: { name: call.function.name, arguments: call.function.arguments },
    ...accepted(attempt, { extra_content: own ?? (needsSignature ? NO_SIGNATURE : undefined) }),
  };
}

function isOpenRouter({ provider, apiBase }: ModelEndpoint): boolean {
  return provider === "openrouter" || apiBase.startsWith("https://openrouter.ai/");
}

function takesCacheKey(endpoint: ModelEndpoint): boolean {
  const hosts = /^https:\/\/(api\.openai\.com|[\w-]+\.openai\.azure\.com|api\.mistral\.ai)(\/|$)/;
  return endpoint.provider === "mistral" || isOpenRouter(endpoint) || hosts.test(endpoint.apiBase);
}

const DEEPSEEK_EFFORTS: Record<string, string> = { low: "low", medium: "high", high: "high", xhigh: "max" };

function thinking({ endpoint, effort }: Attempt): Json {
  if (!effort || effort === "adaptive") return {};
  const { provider } = endpoint;
  const on = effort !== "none";
  const type = on ? "enabled" : "disabled";
  if (provider === "deepseek") return { thinking: { type }, reasoning_effort: DEEPSEEK_EFFORTS[effort] };
  if (["zhipu", "zai", "moonshot", "volcengine"].includes(provider)) return { thinking: { type } };
  if (/^(qwen|alibaba|siliconflow)/.test(provider)) return { enable_thinking: on };
  return provider === "openrouter" ? { reasoning: { effort } } : { reasoning_effort: effort };
}

function accepted({ lessons }: Attempt, fields: Json): Json {
  for (const name of lessons.refusedFields) delete fields[name];
  return fields;
}
