import { hostname } from "node:os";
import { z } from "zod";
import { errorText, every, KrillError, parseStored } from "#core/protocol";
import type { Nudges } from "#infra/nats";
import { type RedisClient, RedisClock, redisTime, writeEvenIfFull } from "#infra/redis";
import { CAPABILITIES, type Capability, FIRST_CAPABILITIES } from "./capabilities.ts";
import { Reloads } from "./reloads.ts";

export const HEARTBEAT_MS = 3000;

const MEMBERS = "krill:{fleet}:members";

export const Member = z.object({
  id: z.string(),
  service: z.string(),
  host: z.string(),
  pid: z.number(),
  startedAt: z.number(),
  /** By Redis's clock. */
  seenAt: z.number(),
  /** How far its own clock is ahead of that. */
  skewMs: z.number().optional(),
  /** Jobs or messages in hand. */
  active: z.number(),
  /** Why it cannot do its job; empty if it can. */
  faults: z.array(z.string()).optional(),
  /** See capabilities.ts. Krill 0.1.0 does not say. */
  supports: z.array(z.string()).optional(),
  /** Where it keeps sessions, unless that is its home. */
  bucket: z.string().optional(),
  /** Whether its `krill.audience` is "public". */
  public: z.boolean().optional(),
});
export type Member = z.infer<typeof Member>;

/** Those that have missed three beats are struck off. */
export async function livingMembers(redis: RedisClient): Promise<Member[]> {
  const [stored, now] = await Promise.all([redis.hvals(MEMBERS), redisTime(redis)]);
  const all = stored.map((json) => parseStored(Member, json, "a member of the fleet"));
  const dead = all.filter(({ seenAt, skewMs }) => {
    // Krill 0.1.0 beats by its own clock, which is more likely to agree with ours than with Redis's.
    const present = skewMs === undefined ? Math.min(now, Date.now()) : now;
    return seenAt < present - 3 * HEARTBEAT_MS;
  });
  if (dead.length > 0) await redis.hdel(MEMBERS, ...dead.map(({ id }) => id));
  return all.filter((member) => !dead.includes(member));
}

/** What the processes of a deployment know of each other: who is alive, what each supports, and whether the config was reloaded. */
export class Fleet {
  /** Set by the service, for the heartbeat to report. */
  active: () => number = () => 0;
  /** Set before joining. */
  bucket?: string;
  isPublic: () => boolean = () => false;
  faults: () => string[] = () => [];
  /** Why the latest heartbeat could not be written, if it could not. */
  heartbeatFault?: string;
  readonly clock: RedisClock;
  readonly #redis: RedisClient;
  readonly #reloads: Reloads;
  readonly #self: Omit<Member, "seenAt" | "active">;
  #stopHeartbeat?: () => void;

  constructor(redis: RedisClient, nudges: Nudges, id: string, service: string) {
    this.clock = new RedisClock(redis);
    this.#redis = redis;
    this.#reloads = new Reloads(redis, nudges, id);
    this.#self = { id, service, host: hostname(), pid: process.pid, startedAt: Date.now(), supports: CAPABILITIES };
  }

  /** Starts the heartbeat. `reload` runs when any process asks for one, at once or at the next beat. */
  async join(reload: () => Promise<string | undefined>): Promise<void> {
    await this.#reloads.serve(reload);
    const beat = async (): Promise<void> => {
      if (this.#redis.status !== "ready") return;
      await Promise.all([this.clock.measure().then(() => this.#announce()), this.#reloads.check()]).catch(() => {});
    };
    await this.members().catch(() => {});
    await beat(); // Before this process takes work, so that the others already hold back what it cannot read.
    this.#stopHeartbeat = every(HEARTBEAT_MS, beat);
  }

  async #announce(): Promise<void> {
    const member: Member = {
      ...this.#self,
      seenAt: this.clock.now(),
      skewMs: this.clock.skewMs,
      active: this.active(),
      bucket: this.bucket,
      public: this.isPublic(),
      faults: this.faults(),
    };
    this.heartbeatFault = await writeEvenIfFull(this.#redis, "HSET", MEMBERS, member.id, JSON.stringify(member)).then(
      () => undefined,
      errorText,
    );
  }

  /** Has every process reload. Returns a line for each that failed, or had not answered when `signal` fired. */
  async reloadAll(configHash: string, signal: AbortSignal): Promise<string[]> {
    const revision = await this.#reloads.ask(configHash);
    const asked = (await this.members()).filter(({ supports }) => supports?.includes("feature:reload-outcome"));
    let living = asked;
    const expected = async (): Promise<string[]> => {
      const now = await this.members();
      living = asked.filter(({ id }) => now.some((member) => member.id === id));
      return living.map(({ id }) => id);
    };
    const outcomes = await this.#reloads.outcomes(revision, expected, signal);
    return living.flatMap(({ id, service, host }) =>
      outcomes[id] === "" ? [] : `- ${service} on ${host}: ${outcomes[id] ?? "it has not answered yet"}`,
    );
  }

  members(): Promise<Member[]> {
    return livingMembers(this.#redis);
  }

  /** Ask before writing a new format or kind of item, and write the old one while the answer is no. */
  async allSupport(capability: Capability): Promise<boolean> {
    return (await this.#lacking(capability)).length === 0;
  }

  /** For a feature that an older process would undermine. Call it at start-up and at each reload. */
  async requireSupport(capability: Capability, feature: string): Promise<void> {
    const older = (await this.#lacking(capability)).map(
      ({ service, host, pid }) => `${service} (pid ${pid} on ${host})`,
    );
    if (older.length === 0) return;
    const message = `${feature} cannot be used beside an older Krill. First upgrade or stop ${older.join(", ")}.`;
    throw new KrillError("older_member", message);
  }

  async #lacking(capability: Capability): Promise<Member[]> {
    return (await this.members()).filter(({ supports = FIRST_CAPABILITIES }) => !supports.includes(capability));
  }

  async leave(): Promise<void> {
    this.#stopHeartbeat?.();
    if (this.#redis.status === "ready") await this.#redis.hdel(MEMBERS, this.#self.id).catch(() => {});
  }
}
