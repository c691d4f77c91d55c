import { hostname } from "node:os";
import { z } from "zod";
import { KrillError, parseStored } from "#core/protocol";
import { EVERYONE, type Nudges } from "#infra/nats";
import type { RedisClient } from "#infra/redis";
import { CAPABILITIES, type Capability, FIRST_CAPABILITIES } from "./capabilities.ts";

export const HEARTBEAT_MS = 3000;

const MEMBERS = "krill:{fleet}:members";
const CONFIG_REVISION = "krill:{fleet}:config-revision";
const RELOAD = "reload";

export const Member = z.object({
  id: z.string(),
  service: z.string(),
  host: z.string(),
  pid: z.number(),
  startedAt: z.number(),
  seenAt: z.number(),
  /** Jobs or messages in hand. */
  active: z.number(),
  /** See capabilities.ts. Krill 0.1.0 does not say. */
  supports: z.array(z.string()).optional(),
});
export type Member = z.infer<typeof Member>;

/** Those that have missed three beats are struck off. */
export async function livingMembers(redis: RedisClient): Promise<Member[]> {
  const all = (await redis.hvals(MEMBERS)).map((json) => parseStored(Member, json, "a member of the fleet"));
  const dead = all.filter(({ seenAt }) => seenAt < Date.now() - 3 * HEARTBEAT_MS);
  if (dead.length > 0) await redis.hdel(MEMBERS, ...dead.map(({ id }) => id));
  return all.filter((member) => !dead.includes(member));
}

/** What the processes of a deployment know of each other: who is alive, what each supports, and whether the config was reloaded. */
export class Fleet {
  /** Set by the service, for the heartbeat to report. */
  active: () => number = () => 0;
  readonly #redis: RedisClient;
  readonly #nudges: Nudges;
  readonly #self: Omit<Member, "seenAt" | "active">;
  #heartbeat?: NodeJS.Timeout;

  constructor(redis: RedisClient, nudges: Nudges, id: string, service: string) {
    this.#redis = redis;
    this.#nudges = nudges;
    this.#self = { id, service, host: hostname(), pid: process.pid, startedAt: Date.now(), supports: CAPABILITIES };
  }

  /** Starts the heartbeat. `reload` runs when any process asks for one, at once or at the next beat. */
  async join(reload: () => void): Promise<void> {
    let revision = await this.#redis.get(CONFIG_REVISION);
    const checkRevision = async (): Promise<void> => {
      const latest = await this.#redis.get(CONFIG_REVISION);
      if (latest !== null && latest !== revision) reload();
      revision = latest;
    };
    const beat = async (): Promise<void> => {
      if (this.#redis.status !== "ready") return;
      const member: Member = { ...this.#self, seenAt: Date.now(), active: this.active() };
      await Promise.all([this.#redis.hset(MEMBERS, member.id, JSON.stringify(member)), checkRevision()]).catch(
        () => {},
      );
    };
    this.#nudges.on(RELOAD, () => void checkRevision().catch(() => {}));
    await this.members().catch(() => {});
    await beat(); // Before this process takes work, so that the others already hold back what it cannot read.
    this.#heartbeat = setInterval(beat, HEARTBEAT_MS);
  }

  async askForReload(): Promise<void> {
    await this.#redis.set(CONFIG_REVISION, `${Date.now()}-${this.#self.id}`);
    this.#nudges.send(EVERYONE, RELOAD);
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
    clearInterval(this.#heartbeat);
    if (this.#redis.status === "ready") await this.#redis.hdel(MEMBERS, this.#self.id).catch(() => {});
  }
}
