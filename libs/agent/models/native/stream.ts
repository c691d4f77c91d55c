import {
  APICallError,
  JSONParseError,
  type LanguageModelV3GenerateResult,
  type LanguageModelV3StreamPart,
  type LanguageModelV3Usage,
  type SharedV3ProviderMetadata,
  TypeValidationError,
} from "@ai-sdk/provider";
import { errorText, NativeReply, parseJson, type Usage } from "#core/protocol";
import { endReply } from "../ending.ts";
import { AttemptError, embeddedFailure, failureOf } from "../failure.ts";
import { CallAssembler } from "../tool-calls.ts";
import type { Completion, OnText } from "../types.ts";

interface Block {
  type: "text" | "reasoning" | "call";
  id: string;
  /** For a call, its arguments. */
  text: string;
  name?: string;
  data?: SharedV3ProviderMetadata;
  closed?: boolean;
}

type Finish = Extract<LanguageModelV3StreamPart, { type: "finish" }>;

export async function readStream(
  stream: AsyncIterable<LanguageModelV3StreamPart> | LanguageModelV3StreamPart[],
  onText: OnText | undefined,
  progress: () => void,
): Promise<Completion> {
  const blocks: Block[] = [];
  const response: Completion["response"] = {};
  let finish: Finish | undefined;
  // A signature may come with any event of its block, and ids may be used again once a block has ended.
  const extend = (type: Block["type"], id: string, text: string, metadata?: SharedV3ProviderMetadata): Block => {
    const open = blocks.findLast((block) => block.type === type && block.id === id && !block.closed);
    const block = open ?? { type, id, text: "" };
    if (!open) blocks.push(block);
    block.text += text;
    for (const [provider, fields] of Object.entries(metadata ?? {})) {
      const given = Object.entries(fields).filter(([, value]) => value != null);
      block.data = { ...block.data, [provider]: { ...block.data?.[provider], ...Object.fromEntries(given) } };
    }
    return block;
  };

  for await (const part of stream) {
    progress();
    switch (part.type) {
      case "text-start":
      case "text-end":
      case "reasoning-start":
      case "reasoning-end":
        extend(part.type.startsWith("text") ? "text" : "reasoning", part.id, "", part.providerMetadata).closed =
          part.type.endsWith("end");
        break;
      case "text-delta":
        extend("text", part.id, part.delta, part.providerMetadata);
        if (part.delta) onText?.(part.delta, "");
        break;
      case "reasoning-delta":
        extend("reasoning", part.id, part.delta, part.providerMetadata);
        if (part.delta) onText?.("", part.delta);
        break;
      // A call that the output limit cuts off may never be reported whole.
      case "tool-input-start":
        extend("call", part.id, "").name = part.toolName;
        break;
      case "tool-input-delta":
        extend("call", part.id, part.delta);
        break;
      case "tool-call":
        Object.assign(extend("call", part.toolCallId, "", part.providerMetadata), {
          name: part.toolName,
          text: part.input,
          closed: true,
        });
        break;
      case "response-metadata":
        Object.assign(response, { id: part.id, model: part.modelId });
        break;
      case "finish":
        finish = part;
        break;
      case "error":
        throw part.error instanceof Error ? part.error : embeddedFailure(part.error);
    }
    if (finish) break;
  }
  if (!finish || (finish.finishReason.unified === "other" && !finish.finishReason.raw)) {
    throw new AttemptError("network", "the stream ended before the reply did");
  }
  return completionOf(blocks, finish, response);
}

/** A whole reply, from a model that cannot stream. */
export function asParts({
  content,
  finishReason,
  usage,
  response,
}: LanguageModelV3GenerateResult): LanguageModelV3StreamPart[] {
  const parts = content.flatMap((part, index): LanguageModelV3StreamPart[] => {
    if (part.type !== "text" && part.type !== "reasoning") return [part];
    return [
      { type: `${part.type}-delta`, id: String(index), delta: part.text, providerMetadata: part.providerMetadata },
    ];
  });
  return [
    ...parts,
    { type: "response-metadata", id: response?.id, modelId: response?.modelId },
    { type: "finish", finishReason, usage },
  ];
}

function completionOf(blocks: Block[], { finishReason, usage }: Finish, response: Completion["response"]): Completion {
  const joined = (type: Block["type"]): string =>
    blocks.flatMap((block) => (block.type === type ? block.text : [])).join("");
  // The packages write `{}` for arguments that never came, which would hide that the call was cut off.
  const last = blocks.at(-1);
  if (finishReason.unified === "length" && last?.type === "call" && last.text === "{}") last.text = "";
  const calls = new CallAssembler();
  for (const { type, id, name, text } of blocks)
    if (type === "call") calls.addWhole({ id, function: { name, arguments: text } });
  const parts = blocks.map(({ type, text, data }) => {
    // OpenAI stores nothing for Krill, so the id of a text or a call would name an item that it does not know.
    if (type !== "reasoning") delete data?.openai?.itemId;
    return { type, text, length: text.length, data };
  });
  // A model that declines in words has given an answer. A filter always names itself.
  const reason = finishReason.unified === "content-filter" && !finishReason.raw ? "stop" : finishReason.unified;
  return endReply(reason, finishReason.raw, {
    content: joined("text"),
    tool_calls: calls.finish(),
    reasoning: joined("reasoning") || undefined,
    usage: usageOf(usage),
    native: { parts: NativeReply.shape.parts.parse(parts) },
    response,
  });
}

function usageOf({ inputTokens, outputTokens }: LanguageModelV3Usage): Usage | undefined {
  if (inputTokens.total === undefined && outputTokens.total === undefined) return undefined;
  const [prompt_tokens, completion_tokens] = [inputTokens.total ?? 0, outputTokens.total ?? 0];
  return {
    prompt_tokens,
    completion_tokens,
    total_tokens: prompt_tokens + completion_tokens,
    cached_tokens: inputTokens.cacheRead,
    cache_write_tokens: inputTokens.cacheWrite,
    reasoning_tokens: outputTokens.reasoning,
  };
}

/** Turns what a package makes of an error inside a 200 into Krill's form. Any other error is returned as it is. */
export function streamFailure(error: unknown): unknown {
  if (TypeValidationError.isInstance(error) || JSONParseError.isInstance(error)) {
    return new AttemptError("server_error", `unreadable reply (${errorText(error)})`);
  }
  if (!APICallError.isInstance(error) || error.cause) return error;
  const { statusCode = 0, responseBody = "", data, message } = error;
  const body = { error: { ...Object(data ?? parseJson(responseBody)), error: undefined, message }, raw: responseBody };
  return statusCode >= 400 ? failureOf(statusCode, body) : embeddedFailure(body);
}
