import { parseStored, ToolResult } from "#core/protocol";
import { EVERYONE, type Nudges } from "#infra/nats";
import { type RedisClient, writeEvenIfFull } from "#infra/redis";

const KEPT_SEC = 3600;

const keyOf = (request: string): string => `krill:spawn-answer:${request}`;

/** Leaves a SubTurn's result for the tool, in some executor, that asked for it. */
export async function giveSpawnAnswer(
  { redis, nudges }: { redis: RedisClient; nudges: Nudges },
  request: string,
  result: ToolResult,
): Promise<void> {
  await writeEvenIfFull(redis, "SET", keyOf(request), JSON.stringify(result), "EX", KEPT_SEC);
  nudges.send(EVERYONE, request);
}

/** Only the one tool call that asked reads it, so it is removed once read. */
export async function takeSpawnAnswer(
  { redis }: { redis: RedisClient },
  request: string,
): Promise<ToolResult | undefined> {
  const json = await redis.get(keyOf(request));
  if (json === null) return undefined;
  redis.del(keyOf(request)).catch(() => {}); // Else it expires.
  return parseStored(ToolResult, json, "a SubTurn's result");
}
