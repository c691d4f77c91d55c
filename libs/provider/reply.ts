import { z } from "zod";
import { describeIssues, type ModelReply, Usage } from "#protocol";
import { embeddedFailure, Failure } from "./failure.ts";
import { CallAssembler, CallFragment } from "./tool-calls.ts";
import type { OnText } from "./types.ts";

const text = z.string().nullish().catch(undefined);
const Detail = z.record(z.string(), z.unknown());
type Detail = z.infer<typeof Detail>;

const Message = z.object({
  content: z.union([z.string(), z.array(z.object({ text }))]).nullish(),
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

const Payload = z.object({ choices: z.array(Choice).nullish(), usage: Usage.nullish().catch(undefined) });

/** Builds one reply from a whole completion or from the chunks of a stream. */
export class ReplyBuilder {
  readonly #calls = new CallAssembler();
  readonly #details: Detail[] = [];
  #content = "";
  #reasoning = "";
  #reasoningContent: string | undefined;
  #finishReason: string | undefined;
  #usage: Usage | undefined;
  #started = false;

  constructor(private readonly onText?: OnText) {}

  /** The provider has said why the reply ended. */
  get finished(): boolean {
    return this.#finishReason !== undefined;
  }

  add(json: unknown): void {
    const error = errorIn(json);
    if (error) throw embeddedFailure(error);
    const parsed = Payload.safeParse(json);
    if (!parsed.success) throw new Failure("server_error", `unreadable reply (${describeIssues(parsed.error)})`);

    this.#usage = parsed.data.usage ?? this.#usage;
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

  finish(): ModelReply {
    const tool_calls = this.#calls.finish();
    const reason = this.#finishReason ?? "stop";
    if (/error|insufficient_system_resource/.test(reason)) {
      throw new Failure("server_error", `the provider broke off the reply (${reason})`);
    }
    if (/content_filter|sensitive/.test(reason) && !this.#content && tool_calls.length === 0) {
      throw new Failure("content_refused", `the reply was withheld (${reason})`);
    }
    const complete = tool_calls.length > 0 ? "tool_calls" : "stop";
    return {
      content: this.#content,
      tool_calls,
      finish_reason: /length|max_tokens/i.test(reason) ? "truncated" : complete,
      ...(this.#usage && { usage: withTotal(this.#usage) }),
      ...(this.#reasoning && { reasoning: this.#reasoning }),
      ...(this.#reasoningContent !== undefined && { reasoning_content: this.#reasoningContent }),
      ...(this.#details.length > 0 && { reasoning_details: this.#details }),
    };
  }

  #addText({ content, refusal, reasoning, reasoning_content }: Message): void {
    const said = (Array.isArray(content) ? content.map((part) => part.text ?? "").join("") : content) || refusal || "";
    this.#content += said;
    this.#reasoning += reasoning ?? "";
    // An empty one is kept too: DeepSeek wants the field back even then.
    if (typeof reasoning_content === "string")
      this.#reasoningContent = (this.#reasoningContent ?? "") + reasoning_content;
    const thought = reasoning_content || reasoning || "";
    if (said || thought) this.onText?.(said, thought);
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

function errorIn(json: unknown): unknown {
  const payload = Object(Array.isArray(json) ? json[0] : json);
  if (payload.error) return payload.error;
  if (payload.object === "error" || payload.type === "error") return payload;
  if (payload.base_resp?.status_code) return { message: payload.base_resp.status_msg };
  return !payload.choices && (payload.message || payload.msg || payload.detail) ? payload : undefined;
}

function withTotal(usage: Usage): Usage {
  return { ...usage, total_tokens: usage.total_tokens || usage.prompt_tokens + usage.completion_tokens };
}
