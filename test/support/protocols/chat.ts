// Chat completions. A model of OpenAI, Mistral, DeepSeek or Google gets its maker's rules; any other, the common ones.
import { z } from "zod";
import type { WireMessage } from "./neutral.ts";
import {
  checkFunction,
  checkImageUrl,
  checkKey,
  checkOutputLimit,
  checkSettings,
  type OpenAiModel,
  openAiError,
  openAiModel,
  openAiWording,
  refuseParameterIf,
  useOpenAiCache,
} from "./openai-rules.ts";
import {
  type Answer,
  checkShape,
  countTokens,
  halves,
  hasLoneSurrogate,
  type Protocol,
  type Received,
  Refusal,
  refuseIf,
  sendEvents,
  sendJson,
  uncheckedFields,
  words,
} from "./protocol.ts";
import { sign, verify } from "./signatures.ts";

const isMistral = (model: string) => /^(mistral|magistral|ministral|codestral|devstral|pixtral)-/.test(model);
const isDeepSeek = (model: string) => /^deepseek-(chat|reasoner|v\d)/.test(model);
const isGemini3 = (model: string) => /^gemini-[3-9]/.test(model);

/** Undefined for a model that the stand-in does not know. */
function windowOf(model: string): number | undefined {
  if (isMistral(model)) return 131_072;
  if (isDeepSeek(model)) return 1_000_000;
  return isGemini3(model) ? 1_048_576 : openAiModel(model)?.window;
}

export const chat: Protocol = {
  name: "chat",
  path: /\/chat\/completions$/,
  neutral: ({ body }) => body,
  callId: (serial, model) => (isMistral(model) ? `c${String(serial).padStart(8, "0")}` : `call_${serial}`),

  check(received) {
    const { body, model } = received;
    const problem = strictProblem(body.messages);
    if (problem) throw new Refusal(problem);
    if (windowOf(model)) checkKey(received);
    const known = openAiModel(model);
    if (known) checkOpenAi(known, body);
    if (isMistral(model)) checkMistral(body);
    if (isDeepSeek(model)) checkDeepSeek(body);
    if (isGemini3(model)) checkGemini(body);
    refuseIf(
      model.startsWith("gemini") && JSON.stringify(body.tools ?? []).includes('"$ref":'),
      "reference to undefined schema",
    );

    const window = received.contextWindow ?? windowOf(model);
    if (!window) return;
    const size = (windowOf(model) ? countTokens : plainTokens)([body.messages, body.tools ?? []]);
    refuseIf(
      size > window,
      `This model's maximum context length is ${window} tokens. However, your messages resulted in ${size} tokens.`,
      { code: "context_length_exceeded" },
    );
  },

  sendAnswer(response, answer, received) {
    const { body, model } = received;
    const message = withThinking(answer, received);
    const finish_reason = answer.finishReason;
    const usage = answer.usage ?? usageOf(message, received);
    if (!body.stream) return sendJson(response, 200, { choices: [{ index: 0, message, finish_reason }], usage });
    const reportsUsage = !openAiModel(model) || body.stream_options?.include_usage;
    const chunks = [
      ...deltasOf(message).map((delta) => ({ choices: [{ index: 0, delta }] })),
      { choices: [{ index: 0, delta: {}, finish_reason }] },
      ...(reportsUsage ? [{ choices: [], usage }] : []),
    ];
    sendEvents(response, chunks, "data: [DONE]\n\n");
  },

  error(refusal, model) {
    const { message, details } = refusal;
    if (isMistral(model)) return { body: { object: "error", message, type: details.code ?? "invalid_request_error" } };
    return windowOf(model) || details.code ? openAiError(refusal) : { body: { error: { message } } };
  },
};

/** Why any strict provider would refuse these messages. */
export function strictProblem(messages: readonly WireMessage[]): string | undefined {
  const seen = new Set<string>();
  const unanswered = new Set<string>();
  for (const [index, message] of messages.entries()) {
    const at = `messages[${index}]`;
    if (hasLoneSurrogate(message)) return `${at}: no low surrogate in string`;
    if (message.content == null && !message.tool_calls?.length) return `${at}: invalid message content type: <nil>`;
    if (message.role === "tool") {
      if (!unanswered.delete(message.tool_call_id ?? "")) return `${at}: a tool result answers no pending tool call`;
      continue;
    }
    if (unanswered.size > 0) return `${at}: tool calls ${[...unanswered]} have no result`;
    for (const { id, function: call } of message.tool_calls ?? []) {
      if (!id || seen.has(id)) return `${at}: tool call id "${id}" is empty or repeated`;
      if (!/^[\w-]{1,64}$/.test(call.name)) return `${at}: "${call.name}" is not a legal tool name`;
      if (!isJsonObject(call.arguments)) return `${at}: the arguments of ${id} are not a JSON object`;
      seen.add(id);
      unanswered.add(id);
    }
  }
  return unanswered.size > 0 ? `tool calls ${[...unanswered]} have no result` : undefined;
}

const COMMON_FIELDS = `model stream stream_options temperature top_p max_tokens stop n tool_choice parallel_tool_calls
  response_format frequency_penalty presence_penalty prediction metadata prompt_cache_key reasoning_effort service_tier`;
const Tool = z.object({ type: z.literal("function"), function: z.object({ name: z.string().regex(/^[\w-]{1,64}$/) }) });

const OpenAiBody = z.strictObject({
  ...uncheckedFields(COMMON_FIELDS),
  ...uncheckedFields(`audio logit_bias logprobs top_logprobs max_completion_tokens modalities moderation prompt_cache_options
    prompt_cache_retention safety_identifier seed store user verbosity web_search_options`),
  prompt_cache_key: z.string().max(64).nullish(),
  tools: z.array(Tool).min(1).max(128).optional(),
  messages: z
    .array(
      z.object({
        role: z.enum(["system", "developer", "user", "assistant", "tool"]),
        tool_calls: z
          .array(z.object({ id: z.string().max(40) }))
          .min(1)
          .nullish(),
      }),
    )
    .min(1),
});

function checkOpenAi(model: OpenAiModel, body: any): void {
  checkShape(OpenAiBody, body, openAiWording);
  refuseIf(
    body.stream_options && !body.stream,
    "The 'stream_options' parameter is only allowed when 'stream' is enabled.",
  );
  refuseIf(body.tool_choice && !body.tools, "'tool_choice' is only allowed when 'tools' are specified.");
  refuseParameterIf(model.efforts && body.max_tokens != null, "max_tokens", " Use 'max_completion_tokens' instead.");
  for (const param of ["max_tokens", "max_completion_tokens"]) checkOutputLimit(model, body, param);
  checkSettings(model, body, body.reasoning_effort, "reasoning_effort");
  // GPT-5.4 and 5.5 mind only an effort that is named.
  const effort = body.reasoning_effort ?? (body.model.startsWith("gpt-5.6") ? model.defaultEffort : "none");
  refuseIf(
    body.tools && /^gpt-5\.[4-6]/.test(body.model) && effort !== "none",
    `Function tools with reasoning_effort are not supported for ${body.model} in /v1/chat/completions. To use function tools, use /v1/responses or set reasoning_effort to 'none'.`,
    { param: "reasoning_effort" },
  );
  for (const [index, tool] of (body.tools ?? []).entries()) {
    checkFunction(tool.function, `tools[${index}].function.parameters`);
  }
  for (const { role, content } of body.messages) {
    for (const part of Array.isArray(content) ? content : []) {
      if (part.type !== "image_url") continue;
      refuseIf(role !== "user", "Image URLs are only allowed for messages with role 'user'.");
      checkImageUrl(part.image_url.url);
    }
  }
}

const MistralBody = z.strictObject({
  ...uncheckedFields(COMMON_FIELDS),
  ...uncheckedFields("random_seed safe_prompt prompt_mode"),
  tools: z.array(Tool).nullish(),
  messages: z.array(z.strictObject(uncheckedFields("role content name prefix tool_calls tool_call_id"))),
});

function checkMistral(body: any): void {
  const invalid = (path: string, problem: string) => new Refusal(`body.${path}: ${problem}`, { status: 422 });
  checkShape(MistralBody, body, { invalid, unknown: (path) => invalid(path, "Extra inputs are not permitted") });
  const order = { code: "invalid_request_message_order" };
  for (const [index, { role, content, tool_calls = [] }] of body.messages.entries()) {
    const before = body.messages[index - 1]?.role;
    const misplaced = before === "tool" ? ["user", "system"] : before === "assistant" ? ["system"] : [];
    refuseIf(misplaced.includes(role), `Unexpected role '${role}' after role '${before}'`, order);
    refuseIf(
      role === "assistant" && !content?.length && tool_calls.length === 0,
      "Assistant message must have either content or tool_calls, but not none.",
    );
    for (const { id } of tool_calls) {
      refuseIf(!/^[a-zA-Z0-9]{9}$/.test(id), `Tool call id was ${id} but must be a-z, A-Z, 0-9, with a length of 9.`, {
        code: "invalid_function_call",
      });
    }
  }
  refuseIf(body.messages.at(-1).role === "assistant", "Expected last role User or Tool but got assistant", order);
}

const deepSeekThinks = ({ model, thinking }: any) =>
  thinking ? thinking.type === "enabled" : model !== "deepseek-chat";

function checkDeepSeek(body: any): void {
  // From a turn's first call on, each assistant message needs its reasoning: the closing answer too.
  let turnHasCalls = false;
  for (const [index, { role, content, tool_calls, reasoning_content }] of body.messages.entries()) {
    turnHasCalls = role !== "user" && (turnHasCalls || tool_calls?.length > 0);
    refuseIf(
      Array.isArray(content) && content.some(({ type }) => type === "image_url"),
      `Failed to deserialize the JSON body into the target type: messages[${index}]: unknown variant \`image_url\`, expected \`text\``,
    );
    refuseIf(
      deepSeekThinks(body) && turnHasCalls && role === "assistant" && typeof reasoning_content !== "string",
      "The `reasoning_content` in the thinking mode must be passed back to the API.",
    );
  }
}

function checkGemini({ messages, model }: any): void {
  for (const { tool_calls } of messages.slice(messages.findLastIndex(({ role }) => role === "user") + 1)) {
    if (!tool_calls?.length) continue;
    const signature = tool_calls[0].extra_content?.google?.thought_signature;
    refuseIf(!signature, "Function call is missing a thought_signature in functionCall parts.");
    if (signature === "skip_thought_signature_validator") continue;
    refuseIf(verify(signature, "google")?.model !== model, "Corrupted thought signature.");
  }
}

function withThinking({ message, thinking }: Answer, { body, model }: Received): WireMessage {
  if (isGemini3(model) && message.tool_calls) {
    const extra_content = { google: { thought_signature: sign({ issuer: "google", model }) } };
    return {
      ...message,
      tool_calls: message.tool_calls.map((call, index) => (index ? call : { ...call, extra_content })),
    };
  }
  if (isDeepSeek(model)) return deepSeekThinks(body) ? { reasoning_content: thinking ?? "", ...message } : message;
  // The other makers show no thinking over this protocol.
  return thinking && !windowOf(model) ? { ...message, reasoning_content: thinking } : message;
}

const plainTokens = (value: unknown): number => Math.ceil(JSON.stringify(value).length / 4);

function usageOf(message: WireMessage, received: Received): object {
  const { body, model, cache } = received;
  const completion_tokens = plainTokens(message);
  const totals = (prompt_tokens: number) => ({
    prompt_tokens,
    completion_tokens,
    total_tokens: prompt_tokens + completion_tokens,
  });
  if (!windowOf(model)) return totals(plainTokens([body.messages, body.tools ?? []]));

  const blocks = [body.tools ?? [], ...body.messages];
  const known = openAiModel(model);
  // Mistral caches only for a request that has a key.
  const minimum = isMistral(model) && !body.prompt_cache_key ? Infinity : isGemini3(model) ? 4096 : 64;
  const { prompt, cached, written } = known
    ? useOpenAiCache(received, blocks)
    : cache.use(blocks, { scope: [model, body.prompt_cache_key], minimum });
  return {
    ...totals(prompt),
    prompt_tokens_details: { cached_tokens: cached, ...(known?.billsCacheWrites && { cache_write_tokens: written }) },
    ...(isDeepSeek(model) && { prompt_cache_hit_tokens: cached, prompt_cache_miss_tokens: prompt - cached }),
  };
}

function deltasOf({ content, tool_calls = [], ...fields }: WireMessage): object[] {
  const fragments = tool_calls.flatMap((call, index) => {
    const [first, second] = halves(call.function.arguments);
    return [
      { ...call, index, function: { ...call.function, arguments: first } },
      { index, function: { arguments: second } },
    ];
  });
  const text = words(content).map((word) => ({ content: word }));
  return [fields, ...text, ...fragments.map((call) => ({ tool_calls: [call] }))];
}

function isJsonObject(text: string): boolean {
  try {
    return JSON.parse(text)?.constructor === Object;
  } catch {
    return false;
  }
}
