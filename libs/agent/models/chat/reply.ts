import { z } from "zod";
import { describeIssues, type ToolDefinition, type Usage } from "#core/protocol";
import { endReply } from "../ending.ts";
import { AttemptError, embeddedFailure, errorIn } from "../failure.ts";
import { CallAssembler, CallFragment } from "../tool-calls.ts";
import type { Completion, OnText } from "../types.ts";
import { MarkupFilter } from "./markup.ts";
import { readWrittenCalls } from "./written-calls.ts";

const text = z.string().nullish().catch(undefined);
const Detail = z.record(z.string(), z.unknown());
type Detail = z.infer<typeof Detail>;

/** Mistral's thinking is a part of the content, with parts of its own. */
const Thinking = z
  .union([z.string(), z.array(z.object({ text })).transform((parts) => parts.map((part) => part.text).join(""))])
  .nullish()
  .catch(undefined);

const Message = z.object({
  content: z.union([z.string(), z.array(z.object({ text, thinking: Thinking }))]).nullish(),
  extra_content: z.unknown().optional(),
  refusal: text,
  reasoning: text,
  reasoning_content: text,
  reasoning_details: z.array(Detail).nullish().catch(undefined),
  tool_calls: z.array(CallFragment).nullish(),
});
type Message = z.infer<typeof Message>;

const Choice = z.object({
  message: Message.nullish(),
  delta: Message.nullish(),
  finish_reason: text,
  error: z.unknown().optional(),
});

const count = z.number().optional().catch(undefined);

const WireUsage = z
  .object({
    prompt_tokens: z.number().catch(0),
    completion_tokens: z.number().catch(0),
    total_tokens: count,
    prompt_tokens_details: z.object({ cached_tokens: count, cache_write_tokens: count }).nullish().catch(undefined),
    completion_tokens_details: z.object({ reasoning_tokens: count }).nullish().catch(undefined),
    // DeepSeek's, Moonshot's, Mistral's, LiteLLM's and OpenRouter's.
    prompt_cache_hit_tokens: count,
    cached_tokens: count,
    num_cached_tokens: count,
    cache_creation_input_tokens: count,
    cost: count,
  })
  .transform(
    ({ prompt_tokens, prompt_tokens_details: details, ...usage }): Usage => ({
      prompt_tokens,
      // Gemini counts its thinking in the total alone.
      completion_tokens: Math.max(usage.completion_tokens, (usage.total_tokens ?? 0) - prompt_tokens),
      total_tokens: usage.total_tokens || prompt_tokens + usage.completion_tokens,
      cached_tokens:
        details?.cached_tokens || usage.prompt_cache_hit_tokens || usage.cached_tokens || usage.num_cached_tokens,
      cache_write_tokens: details?.cache_write_tokens || usage.cache_creation_input_tokens,
      reasoning_tokens: usage.completion_tokens_details?.reasoning_tokens,
      cost_usd: usage.cost,
    }),
  )
  .nullish()
  .catch(undefined);

const Payload = z.compile(
  z.object({
    id: text,
    model: text,
    choices: z.array(Choice).nullish(),
    usage: WireUsage,
    x_groq: z.object({ usage: WireUsage }).nullish().catch(undefined),
  }),
);

/** Builds one reply from a whole completion or from the chunks of a stream. */
export class ReplyBuilder {
  readonly #calls = new CallAssembler();
  readonly #details: Detail[] = [];
  readonly #text: MarkupFilter;
  readonly #response: Completion["response"] & {} = {};
  #reasoning = "";
  #thinking = "";
  #extraContent: unknown;
  #reasoningContent: string | undefined;
  #finishReason: string | undefined;
  #usage: Usage | undefined;
  #started = false;

  constructor(
    private readonly tools: ToolDefinition[],
    private readonly onText?: OnText,
  ) {
    this.#text = new MarkupFilter(tools.length > 0, onText);
  }

  /** The provider has said why the reply ended. */
  get finished(): boolean {
    return this.#finishReason !== undefined;
  }

  add(json: unknown): void {
    const error = errorIn(json);
    if (error) throw embeddedFailure(error);
    const parsed = Payload.safeParse(json);
    if (!parsed.success) throw new AttemptError("server_error", `unreadable reply (${describeIssues(parsed.error)})`);

    this.#usage = parsed.data.usage ?? parsed.data.x_groq?.usage ?? this.#usage;
    this.#response.id ||= parsed.data.id || undefined;
    this.#response.model ||= parsed.data.model || undefined;
    const choice = parsed.data.choices?.[0];
    if (!choice) return;
    if (choice.error) throw embeddedFailure(choice.error);
    this.#finishReason = choice.finish_reason || this.#finishReason;
    // Some streams close with the whole message again, and some whole replies carry an empty delta.
    const whole = choice.message && !this.#started && !choice.delta?.content;
    const message = whole ? choice.message : choice.delta;
    if (!message) return;
    this.#started = true;
    this.#addText(message);
    for (const call of message.tool_calls ?? []) whole ? this.#calls.addWhole(call) : this.#calls.addFragment(call);
    for (const detail of message.reasoning_details ?? []) whole ? this.#details.push(detail) : this.#extend(detail);
  }

  finish(): Completion {
    const { rest, calls: written } = readWrittenCalls(this.#text.finish(), this.tools);
    // A model stops after a call. One that goes on may be quoting a page, whose markup must not run.
    if (written.length > 0 && rest.trim() && this.#calls.finish().length === 0) {
      const message =
        "the call was written in the middle of the text. Make a real call, or put the example in a code fence.";
      throw new AttemptError("invalid_call", message, { usage: this.#usage });
    }
    const said = written.length > 0 ? rest.trimEnd() : rest;
    if (said) this.onText?.(said, "");
    // A server that has parsed the calls may have left their markup in the text as well.
    if (this.#calls.finish().length === 0) for (const call of written) this.#calls.addWhole(call);
    const content = this.#text.answer + said;
    const fields = {
      // OpenRouter gives the same reasoning in both forms, and wants the second back.
      reasoning:
        this.#details.length === 0 && this.#reasoningContent === undefined ? this.#reasoning || undefined : undefined,
      thinking: this.#thinking || undefined,
      extra_content: this.#extraContent,
    };
    return endReply(this.#finishReason ?? "stop", undefined, {
      content: written.length > 0 ? content.trim() : content,
      tool_calls: this.#calls.finish(),
      usage: this.#usage,
      reasoning: this.#reasoning || this.#thinking || this.#text.thinking.trim() || undefined,
      reasoning_content: this.#reasoningContent,
      reasoning_details: this.#details.length > 0 ? this.#details : undefined,
      native: Object.values(fields).some(Boolean) ? { fields } : undefined,
      response: this.#response,
    });
  }

  #addText({ content, refusal, reasoning, reasoning_content, extra_content }: Message): void {
    const parts = Array.isArray(content) ? content : [{ text: content, thinking: undefined }];
    const thinking = parts.map((part) => part.thinking).join("");
    this.#thinking += thinking;
    this.#reasoning += reasoning ?? "";
    this.#extraContent = extra_content ?? this.#extraContent;
    // An empty one is kept too: DeepSeek wants the field back even then.
    if (typeof reasoning_content === "string")
      this.#reasoningContent = (this.#reasoningContent ?? "") + reasoning_content;
    const thought = reasoning_content || reasoning || thinking;
    if (thought) this.onText?.("", thought);
    this.#text.push(parts.map((part) => part.text).join("") || refusal || "");
  }

  /** A streamed reasoning block comes in pieces with its signature last, and is only valid whole. */
  #extend(piece: Detail): void {
    const last = this.#details.at(-1);
    const field = piece.type === "reasoning.summary" ? "summary" : "text";
    if (!last || last.type !== piece.type || last.index !== piece.index || "data" in piece) {
      this.#details.push(piece);
      return;
    }
    const joined = `${last[field] ?? ""}${piece[field] ?? ""}`;
    Object.assign(last, Object.fromEntries(Object.entries(piece).filter(([, value]) => value)), { [field]: joined });
  }
}
