import { every, KrillError } from "#core/protocol";
import { QUEUES } from "#infra/redis";
import type { Engine } from "#runtime/engine";
import { HEARTBEAT_MS } from "#runtime/fleet";
import type { Runtime } from "#runtime/process";

/** Serves the listed activation queues; without a list, every one that any process may be filling. */
export async function serveShards(
  runtime: Pick<Runtime, "queues" | "settings" | "redis">,
  engine: Engine,
  listed: string[] | undefined,
): Promise<void> {
  if (listed) {
    if (!listed.every((shard) => /^\d+$/.test(shard))) {
      throw new KrillError("invalid_flag", `--shards is "${listed}". Give shard numbers from 0, such as 0,2.`);
    }
    for (const shard of listed) await engine.serve(QUEUES.shard(Number(shard)));
    return;
  }

  const serveAll = async (): Promise<void> => {
    const count = await runtime.queues.shardsInUse(runtime.settings.current.config.krill.shards);
    for (let shard = 0; shard < count; shard++) await engine.serve(QUEUES.shard(shard));
  };
  await serveAll();
  every(HEARTBEAT_MS, () => runtime.redis.status === "ready" && serveAll().catch(() => {}));
}
