import { setTimeout as sleep } from "node:timers/promises";
import { ErrorCode, headers, type NatsConnection } from "nats";
import { errorCode, KrillError, subjects } from "#core/protocol";
import { isNatsOutage, refusalOf } from "./errors.ts";

const PUBLISH_TIMEOUT_MS = 5000;
/** With the waits between them, about half a minute. */
const BUSY_TRIES = 20;

export interface InboundOptions {
  traceparent?: string;
  /** Stands in for a missing `message_id` when Krill looks for repeats. */
  msgID?: string;
}

/** Resolves once NATS has stored the message. */
export async function publishInbound(
  nats: NatsConnection,
  channel: string,
  body: string | Uint8Array,
  { traceparent, msgID }: InboundOptions = {},
): Promise<void> {
  const fields = headers();
  if (traceparent) fields.set("traceparent", traceparent);
  const jetstream = nats.jetstream({ timeout: PUBLISH_TIMEOUT_MS });
  for (let tries = 1; ; tries++) {
    try {
      return void (await jetstream.publish(subjects.inbound(channel), body, { headers: fields, msgID }));
    } catch (error) {
      // Since NATS 2.11 a stream drops what arrives faster than it can store, and answers 429.
      if (refusalOf(error)?.code !== 429 || tries === BUSY_TRIES) explain(error);
      await sleep(Math.min(25 * 2 ** tries, 2000) * (0.5 + Math.random()));
    }
  }
}

/** Throws a failed NATS request again, in Krill's terms where it has any. */
export function explain(error: unknown): never {
  const code = errorCode(error);
  if (code === ErrorCode.MaxPayloadExceeded) {
    const remedy = "Send less, or raise its max_payload.";
    throw new KrillError("message_too_large", `The message is larger than NATS allows. ${remedy}`);
  }
  const refusal = refusalOf(error);
  if (refusal && isNatsOutage(error)) {
    const remedy = "Try again later. If JetStream is full, give it or its streams more room.";
    throw new KrillError("unavailable", `NATS refused the request: ${refusal.description}. ${remedy}`, {
      retryable: true,
    });
  }
  if (refusal && /too? large|size exceeds/.test(refusal.description)) {
    throw new KrillError(
      "message_too_large",
      "The message is larger than its stream allows. Send less, or raise its max_msg_size.",
    );
  }
  const silent: unknown[] = [ErrorCode.NoResponders, ErrorCode.Timeout, ErrorCode.Disconnect];
  if (!silent.includes(code)) throw error;
  const remedy = "Check that `krill ingress` is running, and that the NATS user belongs to this channel.";
  throw new KrillError("unavailable", `Krill does not answer on this NATS. ${remedy}`, { retryable: true });
}
