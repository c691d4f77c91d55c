import type { RedisClient } from "./redis.ts";

export async function redisTime(redis: RedisClient): Promise<number> {
  const [seconds, microseconds] = await redis.time();
  return Number(seconds) * 1000 + Math.floor(Number(microseconds) / 1000);
}

/** Redis's time, which all processes agree on whatever their own clocks say. */
export class RedisClock {
  /** How far this machine's clock is ahead of Redis's. */
  skewMs = 0;

  constructor(private readonly redis: RedisClient) {}

  now(): number {
    return Date.now() - this.skewMs;
  }

  async measure(): Promise<void> {
    const asked = performance.now();
    const time = await redisTime(this.redis);
    const roundTrip = performance.now() - asked;
    const skewMs = Math.round(Date.now() - roundTrip / 2 - time);
    // Redis answered at some time during the round trip, so a smaller difference is no evidence.
    if (Math.abs(skewMs - this.skewMs) > roundTrip / 2 + 2) this.skewMs = skewMs;
  }
}
