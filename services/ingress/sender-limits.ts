import { randomUUID } from "node:crypto";
import { KrillError, personToken, type Speaker, senderId, sha256 } from "#core/protocol";
import { RateLimiter } from "#infra/redis";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";

const DAY_SEC = 86_400;

/** How much one sender may bring in, over all replicas. */
export class SenderLimits {
  readonly #limiter: RateLimiter;

  constructor(private readonly runtime: Pick<Runtime, "redis" | "log" | "settings">) {
    this.#limiter = new RateLimiter(runtime.redis);
  }

  /** One with an `id` that was counted before passes again. Requests have a limit of their own, ten times as high. */
  async count(kind: "message" | "request", speaker: Speaker, id: string = randomUUID()): Promise<void> {
    const { settings, log } = this.runtime;
    const rate = settings.current.config.krill.limits.messages_per_sender_per_minute * (kind === "request" ? 10 : 1);
    if (rate === 0) return;
    const bucket = `${kind === "request" ? "requests" : "sender"}:${sha256(`${speaker.channel}:${senderId(speaker)}`).slice(0, 24)}`;
    const waitMs = await retryTransient(log, `count a ${kind}`, () => this.#limiter.tryCount(bucket, rate, id));
    if (waitMs === 0) return;
    throw new KrillError(
      "rate_limited",
      `The limit is ${rate} ${kind}s a minute. Try again in ${Math.ceil(waitMs / 1000)} s.`,
    );
  }

  /** Counts a file against the day that began with the sender's first. */
  async countUpload(speaker: Speaker, bytes: number): Promise<void> {
    const { settings, log, redis } = this.runtime;
    const { disk_mb_per_person: mb } = settings.current.config.krill.limits;
    if (mb === 0) return;
    const key = `krill:uploaded:${personToken(speaker.channel, senderId(speaker))}`;
    const total = await retryTransient(log, "count an upload", async () => {
      await redis.set(key, 0, "EX", DAY_SEC, "NX");
      return (await Promise.all([redis.incrby(key, bytes), redis.expire(key, DAY_SEC, "NX")]))[0];
    });
    if (total <= mb * 2 ** 20) return;
    await redis.decrby(key, bytes);
    const remedy = "Try again tomorrow, or ask the operator to raise krill.limits.disk_mb_per_person.";
    throw new KrillError("quota_exceeded", `The limit is ${mb} MB of files a day. ${remedy}`);
  }
}
