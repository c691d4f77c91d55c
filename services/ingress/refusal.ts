import { isUtf8 } from "node:buffer";
import { Match, type MsgHdrs } from "nats";
import { type KrillError, NO_USAGE, sha256, subjects } from "#core/protocol";
import { type Addressee, envelope } from "#core/turn";
import type { Bus } from "#infra/nats";
import { readObject } from "./read-json.ts";

/** What is kept of a body that is too large to keep whole, and so cannot be replayed. */
const SAMPLE_BYTES = 65_536;
const MAX_DEPTH = 1000;

/** A message as NATS stored it. */
export interface Arrival {
  subject: string;
  channel: string;
  data: Uint8Array;
  /** Unique to its place in the stream, and the same on redelivery. */
  position: string;
  sequence: number;
  storedMs: number;
  /** The sender's W3C `traceparent` header. */
  traceparent?: string;
  /** Its `Nats-Msg-Id` header. */
  publishId?: string;
}

export function arrivalOf(
  { subject, data, headers }: { subject: string; data: Uint8Array; headers?: MsgHdrs },
  sequence: number,
  storedNs: number,
): Arrival {
  const storedMs = Math.floor(storedNs / 1e6);
  return {
    subject,
    channel: subject.slice(subjects.inbound("").length).toLowerCase(),
    data,
    // The time tells apart equal sequence numbers from a stream that was made again.
    position: `nats-${sequence}-${storedMs.toString(36)}`,
    sequence,
    storedMs,
    traceparent: headers?.get("traceparent", Match.IgnoreCase),
    publishId: headers?.get("Nats-Msg-Id"),
  };
}

/** As much as is known of the chat that a refused message came from. */
export type Sender = Addressee["origin"];

/** A message's `context` may hold a secret. Where the body cannot be parsed, all from that name on is left out. */
function withoutContext(data: Uint8Array): Buffer {
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
  try {
    const { context, ...fields } = readObject(bytes, MAX_DEPTH, "");
    return context === undefined ? bytes : Buffer.from(JSON.stringify(fields));
  } catch {
    const starts = (["utf8", "utf16le"] as const).map((encoding) => bytes.indexOf(Buffer.from('"context"', encoding)));
    return bytes.subarray(0, Math.min(bytes.length, ...starts.filter((start) => start >= 0)));
  }
}

/** Keeps the message as a dead letter and, if its chat is known, says why there. Harmless to repeat. */
export async function sendRefusal(bus: Bus, arrival: Arrival, error: KrillError, sender?: Sender): Promise<void> {
  const id = `refused-${sha256(arrival.position).slice(0, 32)}`;
  const whole = withoutContext(arrival.data);
  const truncated = whole.length > bus.maxBytes || undefined;
  const bytes = truncated ? whole.subarray(0, SAMPLE_BYTES) : whole;
  const body = isUtf8(whole)
    ? { body: bytes.toString() }
    : { body: bytes.toString("base64"), body_encoding: "base64" as const };
  const { code, message } = error;
  await bus.publishDeadLetter(arrival.channel, id, {
    code,
    reason: message,
    subject: arrival.subject,
    ...body,
    truncated,
    time: new Date().toISOString(),
  });
  if (!sender) return;

  const to = { origin: sender, turnId: "", answers: [sender.context.message_id ?? arrival.position] };
  await bus.send({ ...envelope(id, to, message), kind: "error", final: true, code, usage: NO_USAGE });
}
