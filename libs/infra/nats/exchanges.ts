import { randomUUID } from "node:crypto";
import { EventEmitter, on } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Events, type NatsConnection } from "nats";
import type { z } from "zod";
import {
  ChatAddress,
  type ControlReply,
  type ControlVerb,
  Delta,
  type ErrorReply,
  errorCode,
  KrillError,
  OutboundMessage,
  type Progress,
  type Reply,
  subjects,
} from "#core/protocol";
import { Feed } from "./feed.ts";
import { publishInbound } from "./inbound.ts";

/** Covers the time it takes to notice a dead connection, and clocks that disagree. */
const LOOK_BACK_MS = 60_000;
/** After this long without an answer, a message is suspected of being a repeat. */
const SILENCE_MS = 1000;
const CLOCK_SLACK_MS = 5000;
const RETRY_MS = 250;

const DeltaProgress = Delta.transform((fields) => ({ ...fields, kind: "delta" as const, final: false as const }));

export function progressSources(channel: string): Record<string, z.ZodType<Progress>> {
  return { [subjects.outbound(channel)]: OutboundMessage, [subjects.deltas(channel)]: DeltaProgress };
}

/** The final answer, with the parts that went ahead of it joined on again. */
export async function finalOf(items: AsyncIterable<Progress>): Promise<Reply | ErrorReply> {
  const parts: OutboundMessage[] = [];
  for await (const item of items) {
    if (item.kind === "message" && item.raw?.message_kind === "part") parts.push(item);
    if (!item.final) continue;
    const own = parts.filter(({ id }) => id.startsWith(`${item.id}.`));
    return { ...item, content: [...own, item].map(({ content }) => content).join("") };
  }
  throw closed();
}

const closed = (): KrillError => new KrillError("closed", "The connection was closed before the answer came.");
const topicOf = (chat: string | number, id: string): string => JSON.stringify([String(chat).trim(), id]);

/** One channel's subscription, shared by all that wait on it. */
interface Line {
  feed: Feed<Progress>;
  waiters: EventEmitter;
  users: number;
  /** Live messages queue behind a catch-up, which keeps them in order. */
  caughtUp?: Promise<unknown>;
}

export type CallControl = <Verb extends ControlVerb>(verb: Verb, request: object) => Promise<ControlReply<Verb>>;

interface Outgoing {
  chat_id: string | number;
  message_id?: string | number;
}

interface SendOptions {
  signal?: AbortSignal;
  traceparent?: string;
  /** For where chat id and message id are not enough to tell whose an answer is. */
  accepts?(item: Progress): boolean;
}

export function withId<Message extends Outgoing>(message: Message): Message & { message_id: string } {
  return { ...message, message_id: String(message.message_id ?? "").trim() || randomUUID() };
}

/** Sends messages and matches what comes back to them. After a reconnect it fetches what the subscription missed. */
export class Exchanges {
  readonly #nats: NatsConnection;
  readonly #control: CallControl;
  readonly #lines = new Map<string, Line>();
  #lostAt = 0;
  #connected = true;

  constructor(nats: NatsConnection, control: CallControl) {
    this.#nats = nats;
    this.#control = control;
    void this.#watchConnection();
  }

  /** Yields what comes of the message, the final answer last. One that was sent before gets its first answer. */
  send(channel: string, given: Outgoing, options: SendOptions = {}): AsyncGenerator<Progress, void> {
    const message = withId(given);
    return this.#follow(channel, message, options, async (line) => {
      const began = Date.now();
      await this.#publish(channel, JSON.stringify(message), options.traceparent, options.signal);
      if (given.message_id == null) return undefined;
      return setTimeout(() => this.#findEarlierAnswer(channel, line, message, began), SILENCE_MS);
    });
  }

  /** Yields what more comes of a message once `start` has run. If that gives a time, also what came since then. */
  resume(
    channel: string,
    message: Required<Outgoing>,
    options: SendOptions,
    start: () => Promise<number | undefined>,
  ): AsyncGenerator<Progress, void> {
    return this.#follow(channel, message, options, async (line) => {
      await this.#nats.flush();
      const since = await start();
      if (since !== undefined) void this.#catchUp(channel, line, since - CLOCK_SLACK_MS);
      return undefined;
    });
  }

  async *#follow(
    channel: string,
    { chat_id, message_id }: Required<Outgoing>,
    { signal, accepts }: SendOptions,
    start: (line: Line) => Promise<NodeJS.Timeout | undefined>,
  ): AsyncGenerator<Progress, void> {
    signal?.throwIfAborted();
    const line = this.#lines.get(channel) ?? this.#open(channel);
    const items = on(line.waiters, topicOf(chat_id, String(message_id)), { signal });
    let silence: NodeJS.Timeout | undefined;
    line.users++;
    try {
      silence = await start(line);
      const seen = new Set<string>();
      for await (const [item] of items as AsyncIterable<[Progress]>) {
        if (accepts?.(item) === false) continue;
        if (item.kind !== "delta" && seen.has(item.id)) continue;
        if (item.kind !== "delta") seen.add(item.id);
        yield item;
        if (item.final) return;
      }
    } catch (error) {
      throw signal?.aborted ? signal.reason : error;
    } finally {
      clearTimeout(silence);
      await items.return?.();
      if (--line.users === 0) {
        this.#lines.delete(channel);
        line.feed.close();
      }
    }
  }

  /** Repeats a publish that an outage swallowed. The message's id makes that harmless. */
  async #publish(channel: string, body: string, traceparent?: string, signal?: AbortSignal): Promise<void> {
    for (;;) {
      try {
        return await publishInbound(this.#nats, channel, body, { traceparent });
      } catch (error) {
        const outage = !this.#connected || Date.now() - this.#lostAt < LOOK_BACK_MS;
        if (!outage || errorCode(error) !== "unavailable") throw error;
        await sleep(RETRY_MS, undefined, { signal });
      }
    }
  }

  #open(channel: string): Line {
    const waiters = new EventEmitter().setMaxListeners(0).on("error", () => {});
    const line: Line = { feed: new Feed(this.#nats, progressSources(channel)), waiters, users: 0 };
    this.#lines.set(channel, line);
    const listen = async (): Promise<never> => {
      for await (const item of line.feed) {
        await line.caughtUp;
        dispatch(line, item);
      }
      throw closed();
    };
    listen().catch((error) => waiters.emit("error", error));
    return line;
  }

  async #watchConnection(): Promise<void> {
    for await (const { type } of this.#nats.status()) {
      if (type === Events.Disconnect && this.#connected) this.#lostAt = Date.now();
      if (type === Events.Disconnect || type === Events.Reconnect) this.#connected = type === Events.Reconnect;
      if (type !== Events.Reconnect) continue;
      for (const [channel, line] of this.#lines) void this.#catchUp(channel, line, this.#lostAt - LOOK_BACK_MS);
    }
  }

  /** A repeat starts no turn, and the answer to the first may have gone by before we listened. */
  async #findEarlierAnswer(channel: string, line: Line, message: Outgoing, began: number): Promise<void> {
    const asked = Date.now();
    const request = { ...ChatAddress.safeParse(message).data, message_id: message.message_id, channel };
    const route = await this.#control("route", request).catch(() => undefined);
    const seenAt = asked - (route?.seen_ms_ago ?? 0);
    if (seenAt < began) await this.#catchUp(channel, line, seenAt - CLOCK_SLACK_MS);
  }

  /** Ingress may reconnect later than we did, so this tries until it is answered or nobody waits. */
  async #catchUp(channel: string, line: Line, since: number): Promise<void> {
    const fetchAll = async (): Promise<boolean> => {
      let from: number | undefined;
      do {
        const { messages, next } = await this.#control("missed", { channel, within_ms: Date.now() - since, from });
        for (const message of messages) dispatch(line, OutboundMessage.safeParse(message).data);
        from = next;
      } while (from !== undefined && line.users > 0);
      return true;
    };
    for (; line.users > 0 && !this.#nats.isClosed(); await sleep(RETRY_MS)) {
      line.caughtUp = fetchAll().catch(() => false);
      if (await line.caughtUp) return;
    }
  }
}

function dispatch({ waiters }: Line, item: Progress | undefined): void {
  if (item) for (const id of item.in_reply_to) waiters.emit(topicOf(item.chat_id, id), item);
}
