import type { RedisClient } from "./redis.ts";
import { defineScript, type Script } from "./scripts.ts";

/** Limits per minute that the whole fleet shares. */
export class RateLimiter {
  readonly #script: Script<number>;

  constructor(redis: RedisClient) {
    this.#script = defineScript(redis, [new URL("lua/rate-limit.lua", import.meta.url)]);
  }

  /** Counts the event and returns 0, or returns the milliseconds until it would fit. */
  tryCount(bucket: string, perMinute: number, eventId: string): Promise<number> {
    return this.#script([`krill:rate:${bucket}`], [perMinute, eventId]);
  }
}
