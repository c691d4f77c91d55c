import { Cluster } from "ioredis";
import type { RedisClient } from "#infra/redis";

/** Keys whose number does not grow with use. */
const FIXED = [
  /^krill:(catalog|shards|routings|deployment|counter:\w+|lease:.*|\{fleet\}:.*|\{models\}:.*|\{schedules\}:.*|\{usage\}:(channels|totals:.*|spent:.*))$/,
  /^krill:q:\{[\w-]+\}:[\w-]+:(id|meta|events|marker|stalled-check)$/,
];

export const isDeduplication = (key: string) => /\}:(seen|refused)$/.test(key);

export function masters(redis: RedisClient) {
  return redis instanceof Cluster ? redis.nodes("master").filter(({ status }) => status !== "end") : [redis];
}

export async function allKeys(redis: RedisClient) {
  return (await Promise.all(masters(redis).map((node) => node.keys("*")))).flat();
}

/** The keys that should be gone once every session has been idle for the eviction time. */
export async function transientKeys(redis: RedisClient) {
  return (await allKeys(redis)).filter((key) => !isDeduplication(key) && !FIXED.some((fixed) => fixed.test(key)));
}
