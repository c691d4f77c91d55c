import { setTimeout as sleep } from "node:timers/promises";
import { isTransient } from "#actor";
import { errorText } from "#protocol";
import type { Logger } from "#telemetry";

const MAX_DELAY_MS = 1000;

/** Repeats an idempotent operation until the brokers let it through, saying once that it waits. */
export async function persist<T>(log: Logger, what: string, operation: () => Promise<T>): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await operation();
    } catch (error) {
      if (!isTransient(error)) throw error;
      if (attempt === 0) log.warn({ cause: errorText(error) }, `waiting to ${what}`);
      await sleep(Math.min(50 * 2 ** attempt, MAX_DELAY_MS));
    }
  }
}
