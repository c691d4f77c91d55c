import { CLUSTER_LOOK_MS } from "./cluster.ts";
import type { RedisClient } from "./redis.ts";
import { defineScript, type Script } from "./scripts.ts";

/** What came of asking a process whose beat has stopped. See reclaim.lua. */
export type Answers = Record<string, "gone" | "no_answer" | "alive">;

export interface LockOptions {
  redis: RedisClient;
  /** This process's id. */
  holder: string;
  lockMs: number;
}

/** The locks on one queue's jobs: keeps this process's, and frees those of lost processes. */
export class JobLocks {
  /** The token of each job that this process holds. */
  readonly held = new Map<string, string>();
  readonly #renew: Script<number>;
  readonly #reclaim: Script<number>;
  #renewing = false;

  constructor(
    private readonly options: LockOptions,
    private readonly prefix: string,
  ) {
    this.#renew = defineScript(options.redis, [new URL("lua/renew-locks.lua", import.meta.url)]);
    this.#reclaim = defineScript(options.redis, [new URL("lua/reclaim.lua", import.meta.url)]);
  }

  /** Returns how many of the jobs are still this process's. */
  renew(jobs: [id: string, token: string][]): Promise<number> {
    const { holder, lockMs } = this.options;
    return this.#renew(this.#keys("active", "stalled"), [this.prefix, holder, lockMs, ...jobs.flat()]);
  }

  /** During an outage one renewal waits for the connection. One that a silent master has swallowed holds up no other. */
  async renewAll(): Promise<void> {
    if (this.held.size === 0 || (this.#renewing && this.options.redis.status !== "ready")) return;
    this.#renewing = true;
    await this.renew([...this.held]).catch(() => {}); // A lost lock shows at the job's next fenced write.
    this.#renewing = false;
  }

  reclaim(answers: Answers, now: boolean): Promise<number> {
    const keys = this.#keys("active", "wait", "marker", "stalled-check");
    const { redis, lockMs } = this.options;
    // After a failover, the holder may hear of the new master later than this process did.
    const graceMs = lockMs / 4 + (redis.isCluster ? 2 * CLUSTER_LOOK_MS : 0);
    return this.#reclaim(keys, [this.prefix, lockMs, JSON.stringify(answers), now ? "now" : "", graceMs]);
  }

  #keys(...names: string[]): string[] {
    return names.map((name) => this.prefix + name);
  }
}
