import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, errorText, KrillError } from "#core/protocol";
import { isNatsOutage } from "#infra/nats";
import { isRedisOutage } from "#infra/redis";
import type { Logger } from "#infra/telemetry";

const MAX_DELAY_MS = 1000;
const NETWORK_FAULT = /^(ECONN(REFUSED|RESET|ABORTED)|ETIMEDOUT|EPIPE|E(HOST|NET)(UNREACH|DOWN)|ENOTFOUND|EAI_AGAIN)$/;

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

/** Only what is listed is tried again. An error that nobody foresaw may come every time, and would block its session for good. */
export function isTransient(error: unknown): boolean {
  if (error instanceof KrillError) return error.retryable;
  if (!(error instanceof Error)) return false;
  return isNatsOutage(error) || isRedisOutage(error) || NETWORK_FAULT.test(String(errorCode(error)));
}
