// Runs one request of either OpenAI API: up to the turn's end, or up to its next call of a caller's tool.
import { randomUUID } from "node:crypto";
import { z } from "zod";
import {
  type ControlReply,
  errorCode,
  Id,
  KrillError,
  NO_USAGE,
  type Progress,
  requestOf,
  sha256,
  type ToolCallRequest,
  type TurnRequest,
  type Usage,
} from "#core/protocol";
import { parseFields } from "../read-json.ts";
import { requireRedis } from "../require-redis.ts";
import { AnswerText } from "./answer-text.ts";
import { FinalError } from "./failures.ts";
import { accountOf, CHANNEL } from "./openai-models.ts";
import {
  claimAnswer,
  claimNext,
  findStep,
  IDEMPOTENCY_KEY,
  RETRY_COUNT,
  Retries,
  type Sent,
  type Step,
  saveStep,
} from "./openai-steps.ts";
import { type Conversation, findThread, type Line, messageOf, rememberThread, split } from "./openai-thread.ts";
import { type Api, type Call, headerOf, TRACEPARENT } from "./route.ts";

const CHAT_HEADER = "X-Krill-Chat";

export const TURN_HEADERS = {
  [CHAT_HEADER]: "The chat to speak in. Default: the one that this conversation has had so far.",
  [IDEMPOTENCY_KEY]: "A request with a key that was seen in the last day joins that turn.",
  [RETRY_COUNT]: "Above 0, the request joins the turn of the latest equal one.",
  ...TRACEPARENT,
};

export interface Question extends Conversation {
  request: TurnRequest;
  stream: boolean;
  /** The response that this one follows. */
  previous?: string;
  /** The id under which a later request may follow this one. */
  id?: string;
}

export interface Answer {
  text: string;
  usage: Usage;
  truncated: boolean;
  call?: ToolCallRequest;
}

interface Begun {
  sent: Sent;
  items: AsyncIterable<Progress>;
  seen: string[];
}

export class OpenAiTurn {
  readonly #chat?: string;
  readonly #retries: Retries;

  constructor(
    private readonly api: Api,
    private readonly http: Pick<Call<unknown, unknown, unknown>, "request" | "signal">,
    private readonly question: Question,
  ) {
    const named = { [CHAT_HEADER]: headerOf(http.request, CHAT_HEADER) };
    this.#chat = parseFields(z.object({ [CHAT_HEADER]: Id.optional() }), named, "invalid_request")[CHAT_HEADER];
    this.#retries = new Retries(api.runtime.redis, http.request, this.#chat);
  }

  async run(onText?: (text: string) => Promise<void>): Promise<Answer> {
    const { redis } = this.api.runtime;
    const { question } = this;
    if (!this.#chat) requireRedis(redis);
    const result = split(question.lines)[1].findLast(({ callId }) => callId);
    const waiting = result?.callId ? await this.#stepFor(result.callId) : undefined;
    const { sent, items, seen } = waiting && result ? this.#answerCall(waiting, result) : await this.#send();

    const answer = new AnswerText();
    for await (const item of items) {
      if (item.kind === "error") throw new FinalError(item);
      if (item.kind !== "delta") seen.push(item.id);
      const added = answer.add(item);
      if (added) await onText?.(added);
      if (item.kind !== "reply" && item.kind !== "tool_call") continue;

      const call = item.kind === "tool_call" ? item : undefined;
      const step = { ...sent, session_key: item.session_key, call_id: call?.call_id, at: Date.now(), seen };
      await saveStep(
        redis,
        [question.id, call?.call_id].filter((id) => id !== undefined),
        step,
      );
      if (redis.status === "ready") await this.#retries.answered();
      if (item.kind === "tool_call") return { text: answer.text, usage: NO_USAGE, truncated: false, call };
      if (!this.#chat && !question.previous) await rememberThread(redis, question, answer.text, sent.chat_id);
      return { text: answer.text, usage: item.usage, truncated: item.truncated === true };
    }
    throw new KrillError("closed", "The connection to NATS was closed before the answer came.");
  }

  /** The turn that waits for this result, or that has had the very same. Another result starts a branch. */
  async #stepFor(callId: string): Promise<Step | undefined> {
    const { redis } = this.api.runtime;
    const { lines, previous } = this.question;
    const step = await findStep(redis, callId);
    if (!step || (await claimAnswer(redis, callId, JSON.stringify(split(lines)[1])))) return step;
    if (!previous) return undefined;
    const message = "input: that call has had another result. To branch there, send the whole conversation.";
    throw new KrillError("invalid_request", message, { field: "input" });
  }

  /** A typed answer is only its JSON. What is replayed has no deltas, so live ones would come out of place. */
  #shows(item: Progress, replayed: boolean): boolean {
    if (item.kind === "delta") return !replayed && !this.#isTyped;
    return item.kind !== "message" || !this.#isTyped || item.raw?.message_kind === "part";
  }

  get #isTyped(): boolean {
    return requestOf(this.question.request)?.response_format !== undefined;
  }

  async #send(): Promise<Begun> {
    const { question, http, api } = this;
    const { content, media } = messageOf(question.lines, false);
    if (!content.trim() && media.length === 0) {
      throw new KrillError("invalid_request", "messages: must end with a user message that has text or an image.", {
        field: "messages",
      });
    }

    let earlier = await this.#retries.earlier();
    const placed = earlier ?? (await this.#place());
    if (api.runtime.redis.status === "ready") earlier ??= await this.#retries.note(placed);
    const { chat_id, message_id, account, sender_id, quotes } = earlier ?? placed;
    const sent: Sent = { format: 1, chat_id, message_id, account, sender_id };
    const message = {
      ...{ chat_id, message_id, account, sender_id },
      ...messageOf(question.lines, quotes),
      ...requestOf(question.request),
      stream: question.stream,
    };
    const items = api.exchanges.send(CHANNEL, message, {
      signal: http.signal,
      traceparent: headerOf(http.request, "traceparent"),
      accepts: (item) => this.#shows(item, earlier !== undefined),
    });
    return { sent, items, seen: [] };
  }

  async #place(): Promise<Sent & { quotes: boolean }> {
    const { model, user, previous } = this.question;
    const { redis } = this.api.runtime;
    const fresh = { format: 1, message_id: randomUUID(), account: accountOf(model), sender_id: user } as const;
    if (!previous) {
      if (!this.#chat) return { ...fresh, ...(await findThread(redis, this.question)) };
      if (redis.status === "ready") await this.#dropUnansweredCall({ ...fresh, chat_id: this.#chat });
      return { ...fresh, chat_id: this.#chat, quotes: false };
    }

    const step = await findStep(redis, previous);
    if (!step) {
      const message = "previous_response_id: there is no such response. They are remembered for 30 days.";
      throw new KrillError("previous_response_not_found", message, { field: "previous_response_id" });
    }
    const { chat_id, account, sender_id, session_key } = step;
    const placed = { ...fresh, chat_id, account, sender_id, quotes: false };
    const next = await claimNext(redis, step, fresh.message_id);
    if (!next) return this.#dropUnansweredCall(placed).then(() => placed);

    // The chat has gone on from there, so this request branches off.
    const branch = { session_key, chat_id: randomUUID() };
    await this.api.control.handle("fork", { ...branch, before_message_id: next }).catch((error) => {
      if (errorCode(error) !== "unknown_message") throw error;
      return this.api.control.handle("fork", branch);
    });
    return { ...placed, chat_id: branch.chat_id };
  }

  /** A caller who speaks again without answering a call never will, and the new message would wait for the deadline. */
  async #dropUnansweredCall({ chat_id, account, sender_id }: Sent): Promise<void> {
    const { control } = this.api;
    const address = { channel: CHANNEL, chat_id, account, sender_id };
    const { session_key } = (await control.handle("route", address)) as ControlReply<"route">;
    const held = await this.api.runtime.store.overview(session_key);
    if (held?.status !== "waiting") return;
    const { awaited_call } = (await control.handle("session", { session_key })) as ControlReply<"session">;
    if (awaited_call) await control.handle("abort", { session_key });
  }

  #answerCall(step: Step, { text: content, callId: call_id }: Line): Begun {
    const { control, exchanges } = this.api;
    const { question } = this;
    const { session_key } = step;
    const said = split(question.lines)[1].filter(({ role }) => role === "user");
    let replayed = false;
    const start = async (): Promise<number | undefined> => {
      const { awaited_call } = (await control.handle("session", { session_key })) as ControlReply<"session">;
      const words = messageOf(said, false).content;
      if (words.trim() && awaited_call === call_id) {
        await control.handle("steer", { session_key, content: words, message_id: sha256(`${call_id}`) });
      }
      // An agent that hands over to another sends that one's instructions and tools with the result.
      const request = question.previous ? requestOf(question.request) : question.request;
      return control.handle("tool_result", { session_key, call_id, content, request }).then(
        () => undefined,
        (error) => {
          if (errorCode(error) !== "unknown_call") throw error;
          replayed = true;
          return step.at;
        },
      );
    };
    const accepts = (item: Progress): boolean =>
      (item.kind === "delta" || !step.seen.includes(item.id)) && this.#shows(item, replayed);
    const items = exchanges.resume(CHANNEL, step, { signal: this.http.signal, accepts }, start);
    return { sent: step, items, seen: [...step.seen] };
  }
}
