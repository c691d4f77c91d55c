import { randomUUID } from "node:crypto";
import { RateLimiter, type RedisClient } from "#actor";
import { Cooldown, type ModelHealth } from "#provider";

const keyOf = (id: string): string => `krill:{models}:cooldown:${id}`;

/** Cool-downs and `rpm` as the whole fleet sees them. They are advice, so a Redis that refuses holds up no call. */
export class RedisModelHealth implements ModelHealth {
  readonly #redis: RedisClient;
  readonly #limiter: RateLimiter;

  constructor(redis: RedisClient) {
    this.#redis = redis;
    this.#limiter = new RateLimiter(redis);
  }

  async cooldowns(ids: string[]): Promise<(Cooldown | undefined)[]> {
    const records = await this.#redis.mget(ids.map(keyOf)).catch(() => ids.map(() => null));
    return records.map((json) => (json ? Cooldown.safeParse(JSON.parse(json)).data : undefined));
  }

  async setCooldown(id: string, cooldown: Cooldown | undefined): Promise<void> {
    const key = keyOf(id);
    const written = cooldown
      ? this.#redis.set(key, JSON.stringify(cooldown), "PXAT", cooldown.expiresAt)
      : this.#redis.del(key);
    await written.catch(() => {});
  }

  admit(id: string, rpm: number): Promise<number> {
    return this.#limiter.admit(`model:${id}`, rpm, randomUUID()).catch(() => 0);
  }
}
