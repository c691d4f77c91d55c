import { type JobsOptions, Queue } from "bullmq";
import type { RedisClient } from "./redis.ts";
import { writeEvenIfFull } from "./scripts.ts";

const SHARD_REGISTRY = "krill:shards";

/** Each job is named for the format of its data. A worker leaves a job of any other to a build that can read it. */
export const JOB_FORMAT = "v1";

export const QUEUES = {
  shard: (index: number): string => `turns-${index}`,
  /** Aborts and time-outs, which must not wait for a slot. */
  urgentTurns: "turns-urgent",
  subturns: "subturns",
  urgentSubturns: "subturns-urgent",
  tools: "tools",
  erasures: "erasures",
  /** Timers, summaries, and archive writes that are being tried again. Every build must use this name in Redis. */
  background: "chores",
} as const;

const withoutInfo = new WeakSet<RedisClient>();

/** BullMQ asks `INFO` for the version. Without one it waits in whole seconds, so it is told to skip that only if it must. */
export function doWithoutInfo(redis: RedisClient): void {
  withoutInfo.add(redis);
  redis.options.enableReadyCheck = false;
}

/** The braces give each queue a hash tag of its own, so that a cluster spreads them over its nodes. */
export function queueOptions(
  redis: RedisClient,
  name: string,
): { connection: RedisClient; prefix: string; skipVersionCheck: boolean } {
  return { connection: redis, prefix: `krill:q:{${name}}`, skipVersionCheck: withoutInfo.has(redis) };
}

export interface QueueDepth {
  queue: string;
  waiting: number;
  active: number;
  delayed: number;
}

/** The producing side of BullMQ. A job's id makes adding it again harmless for as long as it exists. */
export class Queues {
  readonly #redis: RedisClient;
  readonly #queues = new Map<string, Queue>();

  constructor(redis: RedisClient) {
    this.#redis = redis;
  }

  async add(
    name: string,
    id: string,
    data: unknown,
    options: Pick<JobsOptions, "delay" | "timestamp"> = {},
  ): Promise<void> {
    await this.#queue(name).add(JOB_FORMAT, data, { jobId: id, ...options });
  }

  /** A new job wakes one waiting worker. If that one is frozen, the others would take up to 5 s to notice the job. */
  async wakeAnother(name: string): Promise<void> {
    await writeEvenIfFull(this.#redis, "ZADD", this.#queue(name).toKey("marker"), 0, "0");
  }

  async has(name: string, id: string): Promise<boolean> {
    return (await this.#queue(name).getJob(id)) !== undefined;
  }

  /** The data of the jobs that run or wait for a slot. */
  async unfinished(name: string): Promise<unknown[]> {
    return (await this.#queue(name).getJobs(["wait", "active"])).filter(Boolean).map(({ data }) => data);
  }

  async remove(name: string, id: string): Promise<void> {
    await this.#queue(name).remove(id);
  }

  /**
   * Records this process's shard count and returns the highest that any has used. Workers serve that many, so
   * lowering the count, or raising it one process at a time, strands no job.
   */
  async shardsInUse(configured: number): Promise<number> {
    await writeEvenIfFull(this.#redis, "ZADD", SHARD_REGISTRY, "GT", configured, "count");
    return Math.max(configured, Number(await this.#redis.zscore(SHARD_REGISTRY, "count")));
  }

  /** Every queue that some process may be filling. */
  async names(configuredShards: number): Promise<string[]> {
    const { shard, ...others } = QUEUES;
    const length = await this.shardsInUse(configuredShards);
    return [...Array.from({ length }, (_, index) => shard(index)), ...Object.values(others)];
  }

  /** The jobs that wait for their time. A worker whose clock is fast takes some early, and puts them back. */
  async delayed(name: string): Promise<{ data: unknown; dueMs: number }[]> {
    const jobs = await this.#queue(name).getJobs(["delayed", "active"]);
    return jobs.filter(Boolean).map(({ data, timestamp, opts }) => ({ data, dueMs: timestamp + (opts.delay ?? 0) }));
  }

  depths(names: string[]): Promise<QueueDepth[]> {
    return Promise.all(
      names.map(async (queue) => {
        const {
          wait = 0,
          active = 0,
          delayed = 0,
        } = await this.#queue(queue).getJobCounts("wait", "active", "delayed");
        return { queue, waiting: wait, active, delayed };
      }),
    );
  }

  #queue(name: string): Queue {
    let queue = this.#queues.get(name);
    if (!queue) {
      // Nothing reads BullMQ's own event stream, so it is kept short.
      queue = new Queue(name, { ...queueOptions(this.#redis, name), streams: { events: { maxLen: 10 } } });
      queue.on("error", () => {}); // The shared connection reports its own.
      this.#queues.set(name, queue);
    }
    return queue;
  }
}
