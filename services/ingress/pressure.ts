import { setTimeout as sleep } from "node:timers/promises";
import { QUEUES, redisInfo } from "#infra/redis";
import type { Runtime } from "#runtime/process";

const REFRESH_MS = 1000;
/** The rest of Redis's memory is kept for the turns that are running, since only their ending frees any. */
const FULL_SHARE = 0.9;

export type PressureRuntime = Pick<Runtime, "settings" | "log" | "redis" | "queues" | "draining">;

/** How hard pressed the deployment is, measured at most once a second and only while messages arrive. */
export class Pressure {
  /** Sessions that wait for a worker. */
  backlog = 0;
  #full = false;
  #measuredAt = 0;

  constructor(private readonly runtime: PressureRuntime) {}

  /** Resolves when Redis has room. Until then messages stay unacknowledged, and NATS holds them. */
  async room(): Promise<void> {
    for (this.#refresh(); this.#full && !this.runtime.draining.aborted; this.#refresh()) await sleep(REFRESH_MS / 4);
  }

  #refresh(): void {
    if (Date.now() - this.#measuredAt < REFRESH_MS) return;
    this.#measuredAt = Date.now();
    this.#measure().catch(() => {});
  }

  async #measure(): Promise<void> {
    const { redis, queues, settings, log } = this.runtime;
    const shards = Array.from({ length: settings.current.config.krill.shards }, (_, index) => QUEUES.shard(index));
    const [nodes, depths] = await Promise.all([redisInfo(redis, "memory"), queues.depths(shards)]);
    const full = nodes.some(
      ({ maxmemory, used_memory }) => Number(maxmemory) > 0 && Number(used_memory) > FULL_SHARE * Number(maxmemory),
    );
    if (full && !this.#full)
      log.error("Redis is nearly full, so new messages wait in NATS. Raise maxmemory, or lower krill.idle_evict_sec.");
    this.#full = full;
    this.backlog = depths.reduce((sum, { waiting }) => sum + waiting, 0);
  }
}
