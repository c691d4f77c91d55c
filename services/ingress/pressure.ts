import { setTimeout as sleep } from "node:timers/promises";
import { QUEUES, redisInfo, refusesWrites } from "#infra/redis";
import type { Runtime } from "#runtime/process";

const REFRESH_MS = 1000;
const REFRESH_BYTES = 2 ** 20;
const WAIT_MS = 250;
/** From this share of `maxmemory` on, idle sessions leave Redis at once. */
const EVICT_SHARE = 0.8;
/** The rest of Redis's memory is kept for the turns that are running, since only their ending frees any. */
const FULL_SHARE = 0.9;
/** Bounds the time that one measurement spends on eviction. The next goes on from there. */
const EVICT_PAGES = 20;

export type PressureRuntime = Pick<Runtime, "settings" | "log" | "redis" | "queues" | "store" | "draining">;

/** How hard pressed the deployment is. It is measured only while messages arrive: once a second, and after each megabyte. */
export class Pressure {
  /** Whether messages are being held back for want of memory. */
  full = false;
  #backlog = 0;
  #measuring?: Promise<void>;
  #measuredAt = Number.NEGATIVE_INFINITY;
  #bytesSince = 0;
  #eviction?: AsyncGenerator<number, void>;

  constructor(private readonly runtime: PressureRuntime) {}

  /** Resolves when Redis has room for a message. Until then it stays unacknowledged, and NATS holds it. */
  async room(bytes: number): Promise<void> {
    this.#bytesSince += bytes;
    for (await this.#refresh(); this.full && !this.runtime.draining.aborted; await this.#refresh())
      await sleep(WAIT_MS);
  }

  /** The sessions that wait for a worker are counted again before a message is refused for them. */
  async isOverloaded(limit: number): Promise<boolean> {
    if (this.#backlog >= limit) await this.#refresh(0);
    return this.#backlog >= limit;
  }

  #refresh(maxAgeMs = REFRESH_MS): Promise<void> | undefined {
    if (performance.now() - this.#measuredAt < maxAgeMs && this.#bytesSince < REFRESH_BYTES) return undefined;
    this.#measuring ??= this.#measure()
      .catch(() => {}) // Delivering the message meets the same fault, and reports it.
      .then(() => {
        this.#measuredAt = performance.now();
        this.#bytesSince = 0;
        this.#measuring = undefined;
      });
    return this.#measuring;
  }

  async #measure(): Promise<void> {
    const { queues, settings, log } = this.runtime;
    const shards = Array.from({ length: settings.current.config.krill.shards }, (_, index) => QUEUES.shard(index));
    const [share, depths] = await Promise.all([this.#makeRoom(), queues.depths(shards)]);
    const full = share > FULL_SHARE;
    if (full && !this.full) log.error("Redis is nearly full, so new messages wait in NATS. Raise its maxmemory.");
    this.full = full;
    this.#backlog = depths.reduce((sum, { waiting }) => sum + waiting, 0);
  }

  /** Returns the share of memory that is in use afterwards. */
  async #makeRoom(): Promise<number> {
    let share = await this.#usedShare();
    for (let pages = 0; share > EVICT_SHARE && pages < EVICT_PAGES; pages++) {
      this.#eviction ??= this.runtime.store.evictIdle();
      const { done, value: evicted } = await this.#eviction.next();
      if (done) {
        this.#eviction = undefined;
        if (pages > 0) break;
      } else if (evicted > 0) share = await this.#usedShare();
    }
    return share;
  }

  /** Of the fullest node. A Redis user without `INFO` learns only when all is used. */
  async #usedShare(): Promise<number> {
    const { redis } = this.runtime;
    const nodes = await redisInfo(redis, "memory").catch(() => undefined);
    if (!nodes) return (await refusesWrites(redis, "krill:shards")) ? 1 : 0;
    return Math.max(
      ...nodes.map(({ maxmemory, used_memory }) =>
        Number(maxmemory) > 0 ? Number(used_memory) / Number(maxmemory) : 0,
      ),
    );
  }
}
