import { every, parseStored, Tick, UsageRecord } from "#core/protocol";
import type { Runtime } from "#runtime/process";
import { KEYS } from "./keys.ts";

const PUBLISH_MS = 250;
const SWEEP_MS = 2000;
/** Longer than any process waits to hear that its record was booked. Until then the record makes a repeat harmless. */
const KEPT_MS = 15 * 60_000;

/** Publishes the records that this process has booked, several at a time. The sweeper publishes what it leaves behind. */
export class UsagePublisher {
  readonly #tick = new Tick(PUBLISH_MS);
  readonly #records: UsageRecord[] = [];

  constructor(private readonly runtime: Pick<Runtime, "bus" | "redis">) {}

  add(record: UsageRecord): void {
    this.#records.push(record);
    this.#tick.next(this.flush);
  }

  readonly flush = async (): Promise<void> => {
    const { bus, redis } = this.runtime;
    const records = this.#records.splice(0);
    const outcomes = await Promise.allSettled(records.map((record) => bus.publishUsage(record)));
    const published = records.filter((_, index) => outcomes[index]?.status === "fulfilled").map(({ id }) => id);
    if (published.length > 0) await redis.hdel(KEYS.unpublished, ...published).catch(() => {});
  };
}

/** Publishes the records of processes that died, or lost NATS, after booking them. Returns the function that stops it. */
export function startUsageSweeper({ bus, redis, log }: Pick<Runtime, "bus" | "redis" | "log">): () => void {
  let known = new Map<string, { since: number; published: boolean }>();
  const sweep = async (): Promise<void> => {
    const earlier = known;
    known = new Map();
    for (const [id, json] of Object.entries(await redis.hgetall(KEYS.unpublished))) {
      const entry = earlier.get(id) ?? { since: performance.now(), published: false };
      known.set(id, entry);
      if (!earlier.has(id)) continue; // Its own process is most likely about to.
      if (!entry.published) await bus.publishUsage(parseStored(UsageRecord, json, "a usage record"));
      entry.published = true;
      if (performance.now() - entry.since > KEPT_MS) await redis.hdel(KEYS.unpublished, id);
    }
  };

  let sweeping = false;
  return every(SWEEP_MS, () => {
    if (sweeping || redis.status !== "ready" || !bus.connected) return;
    sweeping = true;
    void sweep()
      .catch((err: unknown) => log.warn({ err }, "usage records wait to be published"))
      .finally(() => {
        sweeping = false;
      });
  });
}
