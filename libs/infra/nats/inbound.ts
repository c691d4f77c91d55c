import { ErrorCode, headers, type NatsConnection } from "nats";
import { errorCode, KrillError, subjects } from "#core/protocol";

const PUBLISH_TIMEOUT_MS = 5000;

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
  await nats
    .jetstream({ timeout: PUBLISH_TIMEOUT_MS })
    .publish(subjects.inbound(channel), body, { headers: fields, msgID })
    .catch(explain);
}

/** Throws a failed NATS request again, in Krill's terms where it has any. */
export function explain(error: unknown): never {
  const code = errorCode(error);
  if (code === ErrorCode.MaxPayloadExceeded) {
    const remedy = "Send less, or raise its max_payload.";
    throw new KrillError("message_too_large", `The message is larger than NATS allows. ${remedy}`);
  }
  const silent: unknown[] = [ErrorCode.NoResponders, ErrorCode.Timeout, ErrorCode.Disconnect];
  if (!silent.includes(code)) throw error;
  throw new KrillError("unavailable", "Krill does not answer on this NATS. Check that `krill ingress` is running.", {
    retryable: true,
  });
}
