import { z } from "zod";
import { McpServerStatus, ToolSpec } from "#agent/tools";
import { EVERYONE, type Nudges } from "#infra/nats";
import { type RedisClient, writeEvenIfFull } from "#infra/redis";

const KEY = "krill:catalog";
export const CATALOG_CHANGED = "catalog";

/** The tools that only an executor can know of: those of MCP servers and of the operator's modules. */
export const ToolCatalog = z.object({
  tools: z.array(ToolSpec),
  mcpServers: z.array(McpServerStatus),
});
export type ToolCatalog = z.infer<typeof ToolCatalog>;

export async function publishCatalog(
  { redis, nudges }: { redis: RedisClient; nudges: Nudges },
  catalog: ToolCatalog,
  { overwrite = true } = {},
): Promise<void> {
  const json = JSON.stringify(catalog);
  const written = await writeEvenIfFull(redis, "SET", KEY, json, ...(overwrite ? [] : ["NX"]));
  if (written) nudges.send(EVERYONE, CATALOG_CHANGED);
}

export function readCatalog({ redis }: { redis: RedisClient }): Promise<string | null> {
  return redis.get(KEY);
}
