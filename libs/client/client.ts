import { setTimeout as sleep } from "node:timers/promises";
import { connect as connectToNats, ErrorCode, type NatsConnection } from "nats";
import type { z } from "zod";
import {
  CHANNEL_PATTERN,
  CONTROL_VERBS,
  ControlFailure,
  type ControlReply,
  type ControlVerb,
  describeIssues,
  errorCode,
  errorText,
  KrillError,
  OutboundMessage,
  type Progress,
  type Reply,
  RuntimeEvent,
  type SteeringMode,
  sessionToken,
  subjects,
} from "#core/protocol";
import {
  Exchanges,
  explain,
  Feed,
  finalOf,
  natsOptions,
  natsUrl,
  progressSources,
  publishInbound,
  withId,
} from "#infra/nats";
import { DurableSubscription, type Handler, type SubscribeOptions, type Subscription } from "./durable.ts";
import { isZod, onTheWire, runTool, type Typed } from "./typed.ts";

const ERASE_TIMEOUT_MS = 35_000;
const RETRY_MS = 500;
const REQUEST_TIMEOUT_MS = 10_000;

export interface ConnectOptions {
  /** The integration's name: one token of a-z, 0-9, _ and -. */
  channel: string;
  /** Default: KRILL_NATS_URL, else nats://127.0.0.1:4222. */
  url?: string;
  /** Use the plain control subjects, which reach every channel's sessions. The NATS user must be allowed to. */
  operator?: boolean;
}

export interface Address {
  chat_id: string | number;
  sender_id?: string | number;
  account?: string;
  chat_type?: "direct" | "group" | "channel";
  topic_id?: string | number;
  space_id?: string | number;
  space_type?: string;
  mentioned?: boolean;
  session_key?: string;
}

export interface Message<Data = unknown> extends Address, Typed<Data> {
  /** Added to the system prompt for this turn only. */
  instructions?: string;
  /** For this turn's tools and hooks. The model never sees it. */
  context?: unknown;
  content?: string;
  /** Data URLs or `media://` references. */
  media?: string[];
  /** Default: a random one. Give the platform's own, and sending twice does nothing. */
  message_id?: string | number;
  sender_name?: string;
  reply_to_message_id?: string | number;
  metadata?: unknown;
  stream?: boolean;
}

/** `at` is an RFC 3339 time. */
type Timing = { at: string } | { every_sec: number } | { cron: string; tz?: string };

export interface AskOptions {
  /** Stops the waiting, not the turn; `abort` stops that. */
  signal?: AbortSignal;
  /** A W3C trace context for Krill's spans to join. */
  traceparent?: string;
}

export async function connect({ channel, url, operator = false }: ConnectOptions): Promise<Client> {
  if (!CHANNEL_PATTERN.test(channel)) {
    throw new KrillError("invalid_channel", `"${channel}" is not a channel name. Use one token of a-z, 0-9, _ and -.`);
  }
  const options = natsOptions(url ?? natsUrl());
  try {
    return new Client(await connectToNats({ ...options, inboxPrefix: `_INBOX.${channel}` }), channel, operator);
  } catch (error) {
    const remedy =
      errorCode(error) === ErrorCode.AuthorizationViolation
        ? "Put the channel's user and password in the URL or KRILL_NATS_URL, as nats://user:password@host:4222."
        : "Start Krill, and set KRILL_NATS_URL to the NATS address that it prints.";
    throw new KrillError("nats_unavailable", `Cannot reach NATS at ${options.servers}: ${errorText(error)}. ${remedy}`);
  }
}

/** One integration's connection to a Krill deployment. */
export class Client {
  readonly channel: string;
  readonly #nats: NatsConnection;
  readonly #operator: boolean;
  readonly #exchanges: Exchanges;
  readonly #subscriptions: Subscription[] = [];

  constructor(nats: NatsConnection, channel: string, operator: boolean) {
    this.#nats = nats;
    this.channel = channel;
    this.#operator = operator;
    this.#exchanges = new Exchanges(nats, (verb, request) => this.#control(verb, request as never));
  }

  /** Resolves with the message's id once NATS has stored it. */
  async send(message: Message, { traceparent }: Pick<AskOptions, "traceparent"> = {}): Promise<string> {
    const identified = withId({ ...message, ...onTheWire(message) });
    await publishInbound(this.#nats, this.channel, JSON.stringify(identified), { traceparent });
    return identified.message_id;
  }

  /** Sends a message and yields what comes of it, the final answer last. A lost connection loses only deltas. */
  async *stream(message: Message, options: AskOptions = {}): AsyncGenerator<Progress, void> {
    const streamed = { stream: true, ...message, ...onTheWire(message) };
    for await (const item of this.#exchanges.send(this.channel, streamed, options)) {
      yield item;
      if (item.kind !== "tool_call") continue;
      const tool = message.tools?.find(({ name }) => name === item.tool);
      if (!tool?.run) continue;
      // A message that was sent before is shown its old calls again, and those must not run twice.
      if (message.message_id != null && (await this.session(item.session_key)).awaited_call !== item.call_id) continue;
      const { content, is_error } = await runTool(tool, item);
      await this.#answerThroughOutage(() => this.toolResult(item, content, is_error), options.signal);
    }
  }

  /** Sends a message and resolves with its reply, whole even if NATS needed it in parts. An `error` is thrown. */
  async ask<Data = unknown>(message: Message<Data>, options: AskOptions = {}): Promise<Reply & { data?: Data }> {
    const final = await finalOf(this.stream({ stream: false, ...message }, options));
    if (final.kind === "error") throw new KrillError(final.code, final.content);
    if (!isZod(message.response_format)) return final as Reply & { data?: Data };
    const { data, error } = await message.response_format.safeParseAsync(final.data);
    if (error) throw new KrillError("invalid_output", `The answer does not fit the schema: ${describeIssues(error)}`);
    return { ...final, data: data as Data };
  }

  /** Answers an outbound `tool_call`. */
  async toolResult(call: { session_key: string; call_id: string }, content: string, is_error?: boolean): Promise<void> {
    await this.#control("tool_result", { session_key: call.session_key, call_id: call.call_id, content, is_error });
  }

  /** Starts the chat `chat_id` with a copy of a session's history, and returns its key. */
  async fork(
    session_key: string,
    options: { chat_id: string | number; before_message_id?: string | number },
  ): Promise<string> {
    return (await this.#control("fork", { session_key, ...options })).session_key;
  }

  /** The tool has run, so its result must not be lost to a restart of ingress. */
  async #answerThroughOutage(answer: () => Promise<void>, signal?: AbortSignal): Promise<void> {
    for (;;) {
      try {
        return await answer();
      } catch (error) {
        if (errorCode(error) === "unknown_call") return;
        if (errorCode(error) !== "unavailable" || this.#nats.isClosed()) throw error;
        await sleep(RETRY_MS, undefined, { signal });
      }
    }
  }

  /**
   * Hands each of this channel's outbound messages to `handler`, and remembers in NATS which are done, so that a
   * restart misses none. Resolves once it is listening.
   */
  async subscribe(handler: Handler, options: SubscribeOptions = {}): Promise<Subscription> {
    const subscription = await DurableSubscription.open(this.#nats, this.channel, handler, options);
    this.#subscriptions.push(subscription);
    return subscription;
  }

  /** This channel's outbound messages and deltas, from now on. */
  watch({ signal }: { signal?: AbortSignal } = {}): Feed<Progress> {
    return new Feed(this.#nats, progressSources(this.channel), signal);
  }

  /** The runtime events of one session and its SubTurns, or of all, from now on. Needs an operator's NATS user. */
  events({ sessionKey, signal }: { sessionKey?: string; signal?: AbortSignal } = {}): Feed<RuntimeEvent> {
    return new Feed(
      this.#nats,
      { [subjects.events(sessionKey ? sessionToken(sessionKey) : "*", ">")]: RuntimeEvent },
      signal,
    );
  }

  /** The key of the session that a message from this chat would go to. */
  async sessionKey(address: Address): Promise<string> {
    return (await this.#control("route", { ...address, channel: this.channel })).session_key;
  }

  steer(session_key: string, content: string): Promise<ControlReply<"steer">> {
    return this.#control("steer", { session_key, content });
  }

  continue(session_key: string): Promise<ControlReply<"continue">> {
    return this.#control("continue", { session_key });
  }

  interrupt(session_key: string, hint?: string): Promise<ControlReply<"interrupt">> {
    return this.#control("interrupt", { session_key, hint });
  }

  abort(session_key: string): Promise<ControlReply<"abort">> {
    return this.#control("abort", { session_key });
  }

  /** Reads the session's steering mode, or sets it. */
  async steeringMode(session_key: string, mode?: SteeringMode): Promise<SteeringMode> {
    return (await this.#control("steering_mode", { session_key, mode })).mode;
  }

  session(session_key: string): Promise<ControlReply<"session">> {
    return this.#control("session", { session_key });
  }

  /** A person's direct chats in this channel, newest first. */
  async sessions(sender_id: string, { limit }: { limit?: number } = {}): Promise<ControlReply<"sessions">["sessions"]> {
    return (await this.#control("sessions", { channel: this.channel, sender_id, limit })).sessions;
  }

  /** A page of the whole conversation, oldest first. Pass the reply's `before` for the page before it. */
  transcript(session_key: string, page: { limit?: number; before?: number } = {}): Promise<ControlReply<"transcript">> {
    return this.#control("transcript", { session_key, ...page });
  }

  /** This channel's tokens and cost. */
  usage(query: Omit<z.input<typeof CONTROL_VERBS.usage.request>, "channel"> = {}): Promise<ControlReply<"usage">> {
    return this.#control("usage", { ...query, channel: this.channel });
  }

  /** Removes all that Krill keeps of a person in this channel, or of one session. */
  erase(target: { sender_id: string } | { session_key: string }): Promise<ControlReply<"erase">> {
    return this.#control("erase", { ...target, channel: this.channel }, ERASE_TIMEOUT_MS);
  }

  /** Has the agent get a message in this chat at a time, at intervals or by a cron expression. */
  schedule(
    job: Omit<Address, "mentioned" | "session_key"> & { content: string; name?: string } & Timing,
  ): Promise<ControlReply<"schedule">> {
    return this.#control("schedule", { ...job, channel: this.channel });
  }

  /** A page of this channel's jobs. Pass the reply's `next` as `after` for the next. */
  schedules(
    query: { chat_id?: string | number; sender_id?: string | number; limit?: number; after?: string } = {},
  ): Promise<ControlReply<"schedules">> {
    return this.#control("schedules", { ...query, channel: this.channel });
  }

  async unschedule(job_id: string): Promise<void> {
    await this.#control("unschedule", { job_id });
  }

  /** Answers an outbound `approval`. */
  async approve(
    { session_key, approval_id }: { session_key: string; approval_id: string },
    approved: boolean,
    reason?: string,
  ): Promise<void> {
    await this.#control("approve", { session_key, approval_id, approved, reason });
  }

  /** Takes or renews this channel's lease of that name, unless another holder has it. A `ttlMs` of 0 gives it up. */
  async lease(name: string, holder: string, ttlMs: number): Promise<boolean> {
    return (await this.#control("lease", { name, holder, ttl_ms: ttlMs, channel: this.channel })).held;
  }

  /** This channel's outbound messages of the last `withinMs`, oldest first. */
  async *missed(withinMs: number): AsyncGenerator<OutboundMessage, void> {
    let from: number | undefined;
    do {
      const page = await this.#control("missed", { channel: this.channel, within_ms: withinMs, from });
      yield* page.messages.flatMap((message) => OutboundMessage.safeParse(message).data ?? []);
      from = page.next;
    } while (from);
  }

  /** Fetches the file behind a `media://` reference. */
  async media(ref: string): Promise<{ filename: string; contentType: string; bytes: Uint8Array }> {
    const chunks: Buffer[] = [];
    for (let offset = 0; ; ) {
      const { filename, content_type, data, next_offset } = await this.#control("media", { ref, offset });
      chunks.push(Buffer.from(data, "base64"));
      if (next_offset === undefined) return { filename, contentType: content_type, bytes: Buffer.concat(chunks) };
      offset = next_offset;
    }
  }

  /** Lets running handlers finish first. */
  async close(): Promise<void> {
    await Promise.all(this.#subscriptions.map((subscription) => subscription.close()));
    await this.#nats.close();
  }

  async #control<Verb extends ControlVerb>(
    verb: Verb,
    request: z.input<(typeof CONTROL_VERBS)[Verb]["request"]>,
    timeout = REQUEST_TIMEOUT_MS,
  ): Promise<ControlReply<Verb>> {
    const subject = subjects.control(verb, this.#operator ? undefined : this.channel);
    const body = (await this.#nats.request(subject, JSON.stringify(request), { timeout }).catch(explain)).json();
    const failure = ControlFailure.safeParse(body).data;
    if (failure) throw new KrillError(failure.code, failure.message);
    return CONTROL_VERBS[verb].reply.parse(body) as ControlReply<Verb>;
  }
}
