import { KrillError } from "#core/protocol";
import type { RedisClient } from "#infra/redis";

/** Commands to a Redis that is down would wait for it, so a request is refused instead. */
export function requireRedis({ status }: RedisClient): void {
  if (status === "ready") return;
  throw new KrillError("unavailable", "Redis is out of reach. Try again shortly.", { retryable: true });
}
