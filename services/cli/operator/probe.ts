import type { NatsConnection } from "nats";
import { type ErrorReply, KrillError, type Reply } from "#core/protocol";
import { Exchanges, finalOf } from "#infra/nats";

const CHANNEL = "doctor";
const PROBE = { chat_id: "doctor", content: "/help" };
const TIMEOUT_MS = 15_000;

/** Sends a command that needs no model through the inbound stream, ingress, Redis, a worker and the outbound stream. */
export async function sendProbe(nats: NatsConnection): Promise<Reply | ErrorReply> {
  const exchanges = new Exchanges(nats, () => Promise.reject(new Error("A probe fetches nothing that it missed.")));
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  try {
    return await finalOf(exchanges.send(CHANNEL, PROBE, { signal }));
  } catch (error) {
    if (!signal.aborted) throw error;
    const remedy = "Look in the logs of ingress and turn-worker. All workers may also be busy, or Redis full.";
    throw new KrillError("no_answer", `A message got no answer in ${TIMEOUT_MS / 1000} s. ${remedy}`);
  }
}
