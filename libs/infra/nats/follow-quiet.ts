import type { JsMsg } from "nats";
import type { Bus } from "./bus.ts";
import { type Reading, readStored } from "./stored.ts";

/**
 * Follows a subject that is quiet most of the time, such as one session's. A consumer must be polled, and slows each
 * write to its stream, so there is one only while messages come. In between, a plain subscription waits for the next.
 */
export async function* followQuiet(bus: Bus, reading: Reading & { follow: AbortSignal }): AsyncGenerator<JsMsg> {
  const { subject, follow } = reading;
  let { from } = reading;
  let heard = false;
  let wake = (): void => {};
  const hear = (): void => {
    heard = true;
    wake();
  };
  const subscription = bus.nats.subscribe(subject, { callback: hear });
  // A message is heard before it is stored, so the consumer stays for one more pull.
  const mayEnd = (): boolean => {
    const quiet = !heard && !subscription.isClosed();
    heard = false;
    return quiet;
  };
  const stopListening = bus.onReconnect(hear);
  follow.addEventListener("abort", hear);
  try {
    while (!follow.aborted) {
      for await (const message of readStored(bus, { ...reading, from, mayEnd })) {
        from = message.seq + 1;
        yield message;
      }
      if (heard || follow.aborted) continue;
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
  } finally {
    follow.removeEventListener("abort", hear);
    stopListening();
    subscription.unsubscribe();
  }
}
