import { setTimeout as sleep } from "node:timers/promises";
import { errorText, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";

const MAX_DELAY_MS = 1000;

/** Repeats an idempotent operation until the brokers let it through, saying once that it waits. */
export async function retryTransient<T>(log: Logger, what: string, operation: () => Promise<T>): Promise<T> {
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

/** Whether the same command may succeed later: the connection failed, or Redis is full, loading or failing over. */
function isTransient(error: unknown): boolean {
  if (error instanceof KrillError) return error.retryable;
  if (!(error instanceof Error) || error instanceof TypeError || error instanceof RangeError) return false;
  if (error.name !== "ReplyError") return true;
  return /\b(OOM|LOADING|READONLY|BUSY|CLUSTERDOWN|TRYAGAIN|MASTERDOWN|MISCONF|NOREPLICAS)\b/.test(error.message);
}
