import type { ModelEndpoint } from "#config";
import { type ChatMessage, sha256, type ToolCall } from "#protocol";
import type { Negotiable } from "./quirks.ts";
import type { Attempt } from "./types.ts";

type Json = Record<string, unknown>;
type Refused = ReadonlySet<Negotiable>;

/** The JSON body of every chat request. It names each field it sends, so that nothing stored leaks onto the wire. */
export function buildRequest({ endpoint, request, onText }: Attempt, refused: Refused): string {
  const stream = (onText !== undefined || endpoint.stream) && !refused.has("stream");
  const limitField = [endpoint.maxTokensField, "max_completion_tokens", "max_tokens"].find(
    (field) => !refused.has(field as Negotiable),
  );
  const body = {
    model: endpoint.model,
    ...(limitField && { [limitField]: request.maxTokens }),
    ...without(refused, {
      temperature: request.temperature,
      ...(stream && { stream, stream_options: { include_usage: true } }),
      ...(takesCacheKey(endpoint) && { prompt_cache_key: cacheKey(request.promptCacheKey) }),
      ...thinking(endpoint),
    }),
    ...endpoint.extraBody,
  };
  const dialect = `${endpoint.provider} ${[...refused]}`;
  const lists = {
    messages: request.messages.map((message) =>
      onceAsJson(message, dialect, () => wireMessage(message, endpoint, refused)),
    ),
    tools: request.tools.map((tool) => onceAsJson(tool, "", () => tool)),
  };
  const fields = Object.entries(lists).flatMap(([name, items]) =>
    items.length === 0 || name in body ? [] : `,"${name}":[${items.join()}]`,
  );
  return `${wellFormedJson(body).slice(0, -1)}${fields.join("")}}`;
}

/** Messages and tool definitions are never edited in place, and most of them were in the request before. */
const serialised = new WeakMap<object, { dialect: string; json: string }>();

function onceAsJson(item: object, dialect: string, wireForm: () => Json): string {
  const known = serialised.get(item);
  if (known?.dialect === dialect) return known.json;
  const json = wellFormedJson(wireForm());
  serialised.set(item, { dialect, json });
  return json;
}

function wireMessage(message: ChatMessage, endpoint: ModelEndpoint, refused: Refused): Json {
  const { role, content, reasoning_content, reasoning_details, tool_calls } = message;
  if (role === "tool") return { role, content, tool_call_id: wireId(message.tool_call_id ?? "", endpoint) };
  if (role !== "assistant") return { role, content: withImages(message) };

  const calls = tool_calls?.length ? tool_calls.map((call) => wireCall(call, endpoint, refused)) : undefined;
  return {
    role,
    // Some providers refuse an empty text block, and all refuse null without calls.
    content: calls && !content ? null : content,
    tool_calls: calls,
    ...without(refused, { reasoning_content, reasoning_details }),
  };
}

function withImages({ content, media = [] }: ChatMessage): string | Json[] {
  const images = media.filter((url) => url.startsWith("data:image/"));
  if (images.length === 0) return content;
  const text = content ? [{ type: "text", text: content }] : [];
  return [...text, ...images.map((url) => ({ type: "image_url", image_url: { url } }))];
}

function wireCall(call: ToolCall, endpoint: ModelEndpoint, refused: Refused): Json {
  // PicoClaw's session files keep Gemini's signature inside `function`.
  const signature = call.function.thought_signature;
  const extra_content = call.extra_content ?? (signature ? { google: { thought_signature: signature } } : undefined);
  return {
    id: wireId(call.id, endpoint),
    type: "function",
    function: { name: call.function.name, arguments: call.function.arguments },
    ...without(refused, { extra_content }),
  };
}

const ID_RULES: Record<string, RegExp> = {
  mistral: /^[a-zA-Z0-9]{9}$/,
  anthropic: /^[\w-]+$/,
  openai: /^.{1,40}$/,
};

/** After a fallback, a history holds ids that another provider made up. */
function wireId(id: string, { provider }: ModelEndpoint): string {
  return ID_RULES[provider]?.test(id) === false ? sha256(id).slice(0, 9) : id;
}

function takesCacheKey({ apiBase }: ModelEndpoint): boolean {
  return /^https:\/\/(api\.openai\.com|[\w-]+\.openai\.azure\.com)(\/|$)/.test(apiBase);
}

/** OpenAI takes 64 characters at most, which a session key exceeds. */
function cacheKey(key: string | undefined): string | undefined {
  return key && key.length > 64 ? sha256(key) : key;
}

function thinking({ provider, thinkingLevel: level }: ModelEndpoint): Json {
  if (!level || level === "adaptive") return {};
  const on = level !== "off";
  if (["deepseek", "zhipu", "zai", "moonshot", "volcengine"].includes(provider)) {
    return { thinking: { type: on ? "enabled" : "disabled" } };
  }
  if (/^(qwen|alibaba|siliconflow)/.test(provider)) return { enable_thinking: on };
  const effort = on ? level : "none";
  return provider === "openrouter" ? { reasoning: { effort } } : { reasoning_effort: effort };
}

function without(refused: Refused, fields: Json): Json {
  for (const name of refused) delete fields[name];
  return fields;
}

/** `JSON.stringify` escapes lone surrogates and no others, so nearly every body is serialised only once. */
function wellFormedJson(body: Json): string {
  const json = JSON.stringify(body);
  if (!json.includes("\\ud")) return json;
  return JSON.stringify(body, (_key, value) => (typeof value === "string" ? value.toWellFormed() : value));
}
