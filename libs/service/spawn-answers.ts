import { parseStored, ToolResult } from "#protocol";
import { EVERYONE } from "./fleet.ts";
import type { Runtime } from "./runtime.ts";

const KEPT_SEC = 3600;

const keyOf = (request: string): string => `krill:spawn-answer:${request}`;

/** Leaves a SubTurn's result for the tool, in some executor, that asked for it. */
export async function giveSpawnAnswer({ redis, nudges }: Runtime, request: string, result: ToolResult): Promise<void> {
  await redis.set(keyOf(request), JSON.stringify(result), "EX", KEPT_SEC);
  nudges.send(EVERYONE, request);
}

export async function findSpawnAnswer({ redis }: Runtime, request: string): Promise<ToolResult | undefined> {
  const json = await redis.get(keyOf(request));
  return json === null ? undefined : parseStored(ToolResult, json, "a SubTurn's result");
}
