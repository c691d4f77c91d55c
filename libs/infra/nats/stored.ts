// Reads what a stream has stored, without leaving a mark on it.
import { setTimeout as sleep } from "node:timers/promises";
import { AckPolicy, type Consumer, DeliverPolicy, ErrorCode, type JsMsg, nanos, type StoredMsg } from "nats";
import { type ControlReply, type ControlRequest, errorCode, parseJson, STREAMS, subjects } from "#core/protocol";
import type { Bus } from "./bus.ts";
import { refusalOf } from "./errors.ts";

const BATCH = 64;
const PULL_MS = 3000;
const RETRY_MS = 500;
/** For a minute or two after a node has died, its cluster still gives it a share of the new consumers. */
const MAX_TRIES = 6;
const MAX_MISSED_BYTES = 2 ** 20;

export interface Reading {
  stream: string;
  subject: string;
  /** The first sequence number, or the earliest time. */
  from: number | Date;
  /** Goes on with new messages, through any outage, until this fires. Without it, ends at the newest message. */
  follow?: AbortSignal;
  /** Asked after each pull that brought nothing. */
  mayEnd?(): boolean;
}

/** The library decodes a fetched message's base64 a character at a time, which holds the process up on a large one. */
export function bodyOf(message: StoredMsg): Buffer {
  return Buffer.from(Object(message).smr?.message.data ?? message.data, "base64");
}

/** One pull. It ends when it is full, when its time is up even if the server is gone, or when `signal` fires. */
export async function* pull(consumer: Consumer, count: number, signal?: AbortSignal): AsyncGenerator<JsMsg> {
  const batch = await consumer.fetch({ max_messages: count, expires: PULL_MS });
  const stop = (): void => batch.stop();
  const timer = setTimeout(stop, PULL_MS + 1000);
  signal?.addEventListener("abort", stop);
  try {
    if (!signal?.aborted) yield* batch;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", stop);
    stop();
  }
}

/** In order and without gaps. Pulls only as fast as the caller reads, so a slow one costs no memory. */
export async function* readStored(bus: Bus, reading: Reading): AsyncGenerator<JsMsg> {
  const { follow } = reading;
  let { from } = reading;
  for (let tries = 1; !follow?.aborted; tries++) {
    try {
      for await (const message of readUnbroken(bus, { ...reading, from })) {
        from = message.seq + 1;
        yield message;
      }
      return;
    } catch (error) {
      const unanswered = errorCode(error) === ErrorCode.Timeout && bus.connected && tries < MAX_TRIES;
      // 400 is a limit, such as the most consumers that a stream may have.
      if (!(follow || unanswered) || bus.nats.isClosed() || refusalOf(error)?.code === 400) throw error;
      await sleep(RETRY_MS);
    }
  }
}

async function* readUnbroken(bus: Bus, { stream, subject, from, follow, mayEnd }: Reading): AsyncGenerator<JsMsg> {
  const manager = await bus.manager();
  const { name, num_pending } = await manager.consumers.add(stream, {
    filter_subject: subject,
    ack_policy: AckPolicy.None,
    mem_storage: true,
    num_replicas: 1,
    inactive_threshold: nanos(30_000),
    ...(from instanceof Date
      ? { deliver_policy: DeliverPolicy.StartTime, opt_start_time: from.toISOString() }
      : { deliver_policy: DeliverPolicy.StartSequence, opt_start_seq: from }),
  });
  try {
    const consumer = await bus.jetstream.consumers.get(stream, name);
    for (let read = 0, pending = num_pending; follow ? !follow.aborted : pending > 0; ) {
      const before = read;
      for await (const message of pull(consumer, BATCH, follow)) {
        if (message.info.deliverySequence !== ++read) throw new Error(`A delivery from ${stream} was lost.`);
        yield message;
        if (!follow && message.info.pending === 0) return;
      }
      if (read > before || follow?.aborted) continue;
      // Silence may also mean that the consumer is gone, or that its last delivery was lost.
      const info = await consumer.info();
      if (info.delivered.consumer_seq !== read) throw new Error(`A delivery from ${stream} was lost.`);
      pending = info.num_pending;
      if (pending === 0 && mayEnd?.()) return;
    }
  } finally {
    manager.consumers.delete(stream, name).catch(() => {}); // Else it expires.
  }
}

/** A page of a channel's recent outbound messages, small enough for one NATS message. */
export async function readMissed(
  bus: Bus,
  { channel, within_ms, from }: ControlRequest<"missed">,
): Promise<ControlReply<"missed">> {
  const messages: unknown[] = [];
  let room = Math.min(bus.maxBytes, MAX_MISSED_BYTES);
  const start = from ?? new Date(Date.now() - within_ms);
  for await (const message of readStored(bus, {
    stream: STREAMS.outbound,
    subject: subjects.outbound(channel),
    from: start,
  })) {
    room -= message.data.length + 1;
    if (room < 0 && messages.length > 0) return { messages, next: message.seq };
    messages.push(parseJson(message.string()));
  }
  return { messages };
}
