// What a deployment has stored, in Redis and in its session files, as JSON that can be put into another.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { allKeys } from "../support/redis-keys.ts";
import type { Stack } from "../support/stack.ts";

export interface StoredData {
  /** For each key, the command that makes it again. */
  redis: string[][];
  files: Record<string, string>;
}

const YEAR_SEC = 365 * 86_400;

/** The timers in a recording hold absolute times, and must not be due when it is played. */
export const CONFIG = {
  agents: { defaults: { subturn: { default_timeout_minutes: (30 * YEAR_SEC) / 60 } } },
  krill: { approval: { tools: ["append_file"], timeout_sec: 30 * YEAR_SEC } },
};

/** What lapses by itself within seconds of a stop, and BullMQ's log of events, which nothing reads. */
const PASSING = /:(lock|stalled-check|events)$|^krill:(lease:|\{fleet\})/;

export async function dump(stack: Stack): Promise<StoredData> {
  const { redis } = stack;
  const commandFor = async (key: string): Promise<string[]> => {
    const type = await redis.type(key);
    if (type === "hash") return ["hset", key, ...Object.entries(await redis.hgetall(key)).flat()];
    if (type === "list") return ["rpush", key, ...(await redis.lrange(key, 0, -1))];
    if (type === "set") return ["sadd", key, ...(await redis.smembers(key))];
    if (type === "zset") return ["zadd", key, ...(await redis.zrange(key, 0, "-1", "WITHSCORES")).reverse()];
    return ["set", key, String(await redis.get(key))];
  };
  const keys = (await allKeys(redis)).filter((key) => !PASSING.test(key)).sort();
  const names = readdirSync(join(stack.workspace, "sessions")).filter((name) => !name.startsWith("."));
  const paths = names.map((name) => `workspace/sessions/${name}`);
  return {
    redis: await Promise.all(keys.map(commandFor)),
    files: Object.fromEntries(paths.map((path) => [path, stack.read(path)])),
  };
}

export async function restore(stack: Stack, { redis, files }: StoredData): Promise<void> {
  for (const [command = "", ...args] of redis) await stack.redis.call(command, ...args);
  for (const [path, content] of Object.entries(files)) stack.write(path, content);
}
