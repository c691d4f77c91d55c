import type { RedisClient } from "./redis.ts";

/** An answer that took longer says little about when it was given. */
const MAX_ROUND_TRIP_MS = 500;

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
    if (roundTrip < MAX_ROUND_TRIP_MS || Math.abs(skewMs - this.skewMs) > roundTrip) this.skewMs = skewMs;
  }
}
