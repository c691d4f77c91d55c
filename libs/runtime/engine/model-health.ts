import { randomUUID } from "node:crypto";
import { Cooldown, Lessons, type ModelHealth } from "#agent/models";
import { parseJson } from "#core/protocol";
import { RateLimiter, type RedisClient } from "#infra/redis";

const keyOf = (id: string): string => `krill:{models}:cooldown:${id}`;
const lessonsKeyOf = (key: string): string => `krill:{models}:lessons:${key}`;
const LESSONS_KEPT_SEC = 86_400;

/** Cool-downs, lessons and `rpm` as the whole fleet sees them. They are advice, so a Redis that refuses holds up no call. */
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

  countRequest(id: string, rpm: number): Promise<number> {
    return this.#limiter.tryCount(`model:${id}`, rpm, randomUUID()).catch(() => 0);
  }

  async lessons(key: string): Promise<Lessons | undefined> {
    // While Redis is away its client holds commands back, and a model call must not wait for this one.
    if (this.#redis.status !== "ready") throw new Error("Redis is away");
    return Lessons.safeParse(parseJson((await this.#redis.get(lessonsKeyOf(key))) ?? "")).data;
  }

  async setLessons(key: string, lessons: Lessons): Promise<void> {
    if (this.#redis.status === "ready")
      await this.#redis.set(lessonsKeyOf(key), JSON.stringify(lessons), "EX", LESSONS_KEPT_SEC);
  }
}
