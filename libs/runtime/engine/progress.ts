import type { CallOptions } from "#agent/models";
import { type EventKind, Tick } from "#core/protocol";
import { emit, NS_PER_MS } from "#core/turn";
import type { ActivationWith } from "./activation.ts";

/** Events are stored, and say only how much has been written. */
const deltaEvents = new Tick(1000);

export interface Progress extends Required<Pick<CallOptions, "onDelta" | "onRetry">> {
  onRequest(payload: Record<string, unknown>): void;
  /** Sends what is still held back. */
  flush(): void;
}

/** Tells listeners how one model call is going, until `signal` fires. */
export function reportProgress(activation: ActivationWith<"bus">, signal: AbortSignal): Progress {
  const { session, services } = activation;
  const { turn, origin } = session;
  const firstAttempt = turn.attempts;
  const iteration = turn.iteration + 1;
  const held = { text: "", textBytes: 0, reasoningBytes: 0 };
  let seq = 0;
  let due = false;

  function report(kind: EventKind, payload: Record<string, unknown>): void {
    if (signal.aborted) return;
    emit(session, kind, payload, { iteration });
    activation.flushEvents();
  }

  function sendText(): void {
    due = false;
    // Half a character waits for its other half.
    const text = held.text.replace(/[\ud800-\udbff]$/, "");
    if (!text || signal.aborted) return;
    held.text = held.text.slice(text.length);
    services.bus.delta(origin.context.channel, {
      chat_id: origin.context.chat_id,
      session_key: origin.route.sessionKey,
      turn_id: turn.id,
      in_reply_to: turn.answers,
      iteration,
      attempt: turn.attempts,
      seq: seq++,
      text,
    });
  }

  function sendLengths(): void {
    if (held.textBytes + held.reasoningBytes === 0) return;
    report("agent.llm.delta", { ContentDeltaLen: held.textBytes, ReasoningDeltaLen: held.reasoningBytes });
    held.textBytes = held.reasoningBytes = 0;
  }

  function flush(): void {
    sendLengths();
    sendText();
  }

  return {
    flush,
    onRequest: (payload) => report("agent.llm.request", payload),
    onRetry({ attempt, maxRetries, reason, error, backoffMs }) {
      flush();
      const Backoff = backoffMs * NS_PER_MS;
      report("agent.llm.retry", { Attempt: attempt, MaxRetries: maxRetries, Reason: reason, Error: error, Backoff });
    },
    onDelta({ attempt, text, reasoning }) {
      if (firstAttempt + attempt - 1 > turn.attempts) {
        flush();
        turn.attempts = firstAttempt + attempt - 1;
        seq = 0;
        held.text = "";
      }
      held.text += text;
      held.textBytes += Buffer.byteLength(text);
      held.reasoningBytes += Buffer.byteLength(reasoning);
      deltaEvents.next(sendLengths);
      // After the first piece of a text, those that are read together go out as one delta.
      if (seq === 0) return sendText();
      if (!due) process.nextTick(sendText);
      due = true;
    },
  };
}
