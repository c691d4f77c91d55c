import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, errorText, KrillError } from "#core/protocol";
import { isNatsOutage } from "#infra/nats";
import { isRedisOutage } from "#infra/redis";
import type { Logger } from "#infra/telemetry";

const MAX_DELAY_MS = 1000;
const NETWORK_FAULT = /^(ECONN(REFUSED|RESET|ABORTED)|ETIMEDOUT|EPIPE|E(HOST|NET)(UNREACH|DOWN)|ENOTFOUND|EAI_AGAIN)$/;

/** A wait that lasts this long keeps the process from being ready. */
const STUCK_MS = 5000;

interface Wait {
  what: string;
  since: number;
  error: unknown;
}

const waits = new Set<Wait>();

/** Repeats an idempotent operation until the brokers let it through, saying once for each cause that it waits. */
export async function retryTransient<T>(log: Logger, what: string, operation: () => Promise<T>): Promise<T> {
  let wait: Wait | undefined;
  try {
    for (let attempt = 0; ; attempt++) {
      try {
        return await operation();
      } catch (error) {
        if (!isTransient(error)) throw error;
        const cause = errorText(error);
        if (!wait || cause !== errorText(wait.error)) log.warn({ cause }, `waiting to ${what}`);
        wait ??= { what, since: performance.now(), error };
        wait.error = error;
        waits.add(wait);
        await sleep(Math.min(50 * 2 ** attempt, MAX_DELAY_MS));
      }
    }
  } finally {
    if (wait) waits.delete(wait);
  }
}

/** What a broker has been refusing this process for long. A full Redis does not count, since `/stop` still works. */
export function stuckOperation(): string | undefined {
  for (const { what, since, error } of waits) {
    const counts = !(error instanceof KrillError) && !errorText(error).startsWith("OOM");
    if (counts && performance.now() - since > STUCK_MS) return `It cannot ${what}: ${errorText(error)}`;
  }
  return undefined;
}

/** Only what is listed is tried again. An error that nobody foresaw may come every time, and would block its session for good. */
export function isTransient(error: unknown): boolean {
  if (error instanceof KrillError) return error.retryable;
  if (!(error instanceof Error)) return false;
  return isNatsOutage(error) || isRedisOutage(error) || NETWORK_FAULT.test(String(errorCode(error)));
}
