import { errorText, KrillError } from "#core/protocol";
import { redisTime } from "./clock.ts";
import { doWithoutInfo } from "./queues.ts";
import { type RedisClient, redisInfo } from "./redis.ts";
import { writeEvenIfFull } from "./scripts.ts";

const REMEDIES: [cause: RegExp, remedy: string][] = [
  [/^(MOVED|CROSSSLOT)/, "It is a Redis Cluster: begin KRILL_REDIS_URL with redis+cluster://."],
  [/unexpected symbol near '#'/, "It is too old: upgrade to Redis 7.0 or later."],
  [/NOPERM|can't (run|access)/, "Give its user the permissions in docs/access.md."],
];
/** Enough keys that a cluster's first node cannot hold them all. */
const PROBE_KEYS = Array.from({ length: 16 }, (_, index) => `krill:probe:${index}`);

/** Throws if Krill cannot work on this Redis. Returns warnings of settings under which it works less well. */
export async function checkRedis(redis: RedisClient): Promise<string[]> {
  try {
    await Promise.all([redisTime(redis), ...PROBE_KEYS.map((key) => writeEvenIfFull(redis, "DEL", key))]);
  } catch (error) {
    const cause = errorText(error);
    const [, remedy] = REMEDIES.find(([pattern]) => pattern.test(cause)) ?? [];
    throw remedy ? new KrillError("redis_unusable", `Cannot use this Redis. ${remedy} It said: ${cause}`) : error;
  }

  const nodes = await redisInfo(redis, "memory", "persistence").catch((error) => {
    if (!/NOPERM|unknown command/.test(errorText(error))) throw error;
  });
  if (!nodes) {
    doWithoutInfo(redis);
    return ["The Redis user may not run INFO, so Krill makes room only once memory is full. Add +info to its ACL."];
  }
  const warnings = nodes.flatMap(({ maxmemory_policy: policy = "noeviction", aof_enabled }) => [
    policy !== "noeviction" &&
      `Redis has maxmemory-policy ${policy}, so it may evict ${policy.startsWith("volatile") ? "the ids that tell a repeated message" : "running turns"}. Set it to noeviction.`,
    aof_enabled === "0" && "Redis has no append-only file, so a restart loses running turns. Set appendonly to yes.",
  ]);
  return [...new Set(warnings.filter((warning) => warning !== false))];
}
