import {
  ErrorCode,
  Events,
  type JetStreamClient,
  type JetStreamManager,
  type NatsConnection,
  type StreamState,
} from "nats";
import {
  cutBytes,
  type DeadLetter,
  type Delta,
  errorCode,
  errorText,
  KrillError,
  type OutboundMessage,
  type RuntimeEvent,
  STREAMS,
  sessionToken,
  subjects,
  type UsageRecord,
} from "#core/protocol";
import { isNatsOutage, JETSTREAM, jetStreamCode } from "./errors.ts";
import { explain } from "./inbound.ts";
import { splitToFit } from "./split.ts";
import { ensureStreams, type StreamOptions } from "./streams.ts";

/** Left free in each NATS message for its headers. */
const HEADER_ROOM = 512;
const CUT_STRING_BYTES = 4096;
/** NATS advises against larger messages, whatever `max_payload` allows in. */
const MAX_PUBLISHED_BYTES = 8 * 2 ** 20;

export const UNDELIVERABLE = "undeliverable";

export const sessionDeltas = (token: string): string => `krill.internal.deltas.${token}`;

export interface BusOptions extends StreamOptions {
  redact(text: string): string;
}

/** What the services publish. Outbound messages and dead letters are acknowledged; the rest may be lost. */
export class Bus {
  readonly nats: NatsConnection;
  readonly jetstream: JetStreamClient;
  readonly #options: BusOptions;
  readonly #pendingEvents: [subject: string, body: string][] = [];
  /** The `max_msg_size` of each stream that has refused a message for it. */
  readonly #streamLimits = new Map<string, number>();
  readonly #reconnectListeners = new Set<() => void>();
  #maxBytes = 0;

  constructor(nats: NatsConnection, options: BusOptions) {
    this.nats = nats;
    this.jetstream = nats.jetstream({ timeout: 3000 });
    this.#options = options;
    void this.#announceReconnects();
  }

  /** Returns the function that stops listening. */
  onReconnect(listener: () => void): () => void {
    this.#reconnectListeners.add(listener);
    return () => this.#reconnectListeners.delete(listener);
  }

  get connected(): boolean {
    return this.nats.info !== undefined;
  }

  /** The largest body that can be published. */
  get maxBytes(): number {
    // `info` is absent while the connection is down.
    this.#maxBytes = this.nats.info?.max_payload ?? (this.#maxBytes || 2 ** 20);
    return Math.min(this.#maxBytes, MAX_PUBLISHED_BYTES) - HEADER_ROOM;
  }

  manager(): Promise<JetStreamManager> {
    return this.nats.jetstreamManager({ checkAPI: false, timeout: 3000 });
  }

  /** An acknowledgement has no answer, so a user that may not send any would only find messages piling up. */
  async checkMayAcknowledge(): Promise<void> {
    const subject = `$JS.ACK.${STREAMS.inbound}.probe.1.1.1.1.1`;
    const error = await this.nats.request(subject, undefined, { timeout: 500 }).catch((fault) => fault);
    if (errorCode(error) !== ErrorCode.PermissionsViolation) return;
    throw new KrillError("nats_unusable", "The NATS user may not acknowledge messages. Let it publish on $JS.ACK.>.");
  }

  async ensureStreams(): Promise<void> {
    await ensureStreams(await this.manager(), this.#options);
  }

  async state(stream: string): Promise<StreamState> {
    return (await (await this.manager()).streams.info(stream).catch(explain)).state;
  }

  /** The sequence numbers of the latest outbound message and the latest event. */
  async newest(): Promise<{ outbound: number; events: number }> {
    const [outbound, events] = await Promise.all([this.state(STREAMS.outbound), this.state(STREAMS.events)]);
    return { outbound: outbound.last_seq, events: events.last_seq };
  }

  /** A message that NATS will never take becomes a dead letter, and a short notice goes out under its id. */
  async send(message: OutboundMessage): Promise<void> {
    this.flushEvents();
    try {
      await this.#sendInParts(message);
    } catch (error) {
      if (isNatsOutage(error)) throw error;
      const reason = `This message could not be published: ${errorText(error)}. The operator can read it among the dead letters.`;
      await this.#sendInParts(noticeFor(message, reason));
      await this.publishDeadLetter(message.channel, message.id, {
        code: UNDELIVERABLE,
        reason,
        subject: subjects.outbound(message.channel),
        body: JSON.stringify(message),
        time: new Date().toISOString(),
      });
    }
  }

  publishUsage(record: UsageRecord): Promise<void> {
    return this.#store(subjects.usage(record.channel), record.id, JSON.stringify(record));
  }

  publishDeadLetter(channel: string, id: string, letter: DeadLetter): Promise<void> {
    return this.#withinLimit(STREAMS.dead, (maxBytes) => {
      let kept = letter;
      while (Buffer.byteLength(JSON.stringify(kept)) > maxBytes && kept.body !== "") {
        kept = { ...kept, body: kept.body.slice(0, kept.body.length / 2).toWellFormed(), truncated: true };
      }
      return this.#store(subjects.dead(channel), id, JSON.stringify(kept));
    });
  }

  /**
   * Publishes an event at the end of this turn of the event loop, in one write with the others, or before the next
   * outbound message or delta. Returns it as it goes out: without secrets, and with its texts cut if it is too large.
   */
  event(token: string, event: RuntimeEvent): RuntimeEvent {
    const { redact } = this.#options;
    const withPayload = (filter: (value: unknown) => unknown): string =>
      JSON.stringify({ ...event, payload: JSON.parse(JSON.stringify(event.payload, (_key, value) => filter(value))) });
    const clean = (value: unknown): unknown => (typeof value === "string" ? redact(value) : value);

    const plain = JSON.stringify(event);
    let body = redact(plain) === plain ? plain : withPayload(clean);
    if (body.length * 3 > this.maxBytes && Buffer.byteLength(body) > this.maxBytes) {
      body = withPayload((value) => (typeof value === "string" ? cutBytes(redact(value), CUT_STRING_BYTES) : value));
    }
    if (this.#pendingEvents.push([subjects.events(token, event.kind), body]) === 1) {
      setImmediate(() => this.flushEvents());
    }
    return body === plain ? event : JSON.parse(body);
  }

  flushEvents(): void {
    for (const [subject, body] of this.#pendingEvents.splice(0)) this.publishBestEffort(subject, body);
  }

  /** Goes to its channel's listeners, and on a subject of its own to the followers of its session. */
  delta(channel: string, delta: Delta): void {
    const body = Buffer.from(JSON.stringify(delta));
    this.flushEvents();
    this.publishBestEffort(subjects.deltas(channel), body);
    this.publishBestEffort(sessionDeltas(sessionToken(delta.session_key)), body);
  }

  /** Publishes with no guarantee, and never throws. */
  publishBestEffort(subject: string, body: string | Buffer): void {
    try {
      // The library's own encoder allocates for each string.
      this.nats.publish(subject, typeof body === "string" ? Buffer.from(body) : body);
    } catch {
      // Too large, or the connection is closing. Whoever needs the news also finds it in Redis.
    }
  }

  async #announceReconnects(): Promise<void> {
    for await (const { type } of this.nats.status()) {
      if (type === Events.Reconnect) for (const listener of this.#reconnectListeners) listener();
    }
  }

  #sendInParts(message: OutboundMessage): Promise<void> {
    return this.#withinLimit(STREAMS.outbound, async (maxBytes) => {
      for (const part of splitToFit(message, maxBytes)) {
        await this.#store(subjects.outbound(part.channel), part.id, JSON.stringify(part));
      }
    });
  }

  /** A stream may have a lower limit than the server, and an operator may set one at any time. */
  async #withinLimit(stream: string, publish: (maxBytes: number) => Promise<void>): Promise<void> {
    const limit = (): number => Math.min(this.maxBytes, this.#streamLimits.get(stream) ?? this.maxBytes);
    try {
      await publish(limit());
    } catch (error) {
      if (jetStreamCode(error) !== JETSTREAM.messageTooLarge) throw error;
      const { max_msg_size } = (await (await this.manager()).streams.info(stream)).config;
      if (max_msg_size > 0) this.#streamLimits.set(stream, max_msg_size - HEADER_ROOM);
      await publish(limit());
    }
  }

  async #store(subject: string, id: string, body: string): Promise<void> {
    try {
      await this.jetstream.publish(subject, body, { msgID: id });
    } catch (error) {
      // A NATS that lost its disk comes back without streams. The caller tries again.
      const code = errorCode(error);
      if (code === ErrorCode.NoResponders || code === ErrorCode.Timeout) await this.ensureStreams().catch(() => {});
      throw error;
    }
  }
}

/** Keeps only what finds the chat and the messages that are answered. */
function noticeFor(message: OutboundMessage, content: string): OutboundMessage {
  const { id, channel, chat_id, account, topic_id, agent_id, session_key, turn_id, in_reply_to } = message;
  const notice = {
    id,
    channel,
    chat_id,
    account,
    topic_id,
    agent_id,
    session_key,
    turn_id,
    in_reply_to,
    content,
    media: [],
  };
  return message.final
    ? { ...notice, kind: "error", final: true, code: UNDELIVERABLE, usage: message.usage }
    : { ...notice, kind: "message", final: false, raw: { message_kind: UNDELIVERABLE } };
}
