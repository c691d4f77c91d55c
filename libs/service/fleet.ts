import { hostname } from "node:os";
import type { RedisClient } from "#actor";
import type { Nudges } from "#bus";

export const EVERYONE = "all";
export const HEARTBEAT_MS = 3000;

const MEMBERS = "krill:{fleet}:members";
const CONFIG_REVISION = "krill:{fleet}:config-revision";
const RELOAD = "reload";

export interface Member {
  id: string;
  service: string;
  host: string;
  pid: number;
  startedAt: number;
  seenAt: number;
  /** Jobs or messages in hand. */
  active: number;
}

/** Those that have missed three beats are struck off. */
export async function livingMembers(redis: RedisClient): Promise<Member[]> {
  const all = (await redis.hvals(MEMBERS)).map((json): Member => JSON.parse(json));
  const dead = all.filter(({ seenAt }) => seenAt < Date.now() - 3 * HEARTBEAT_MS);
  if (dead.length > 0) await redis.hdel(MEMBERS, ...dead.map(({ id }) => id));
  return all.filter((member) => !dead.includes(member));
}

/** What the processes of a deployment know of each other: who is alive, and whether the config was reloaded. */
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
    this.#self = { id, service, host: hostname(), pid: process.pid, startedAt: Date.now() };
  }

  /** Starts the heartbeat. `reload` runs when any process asks for one, at once or at the next beat. */
  async join(reload: () => void): Promise<void> {
    let revision = await this.#redis.get(CONFIG_REVISION);
    const checkRevision = async (): Promise<void> => {
      const latest = await this.#redis.get(CONFIG_REVISION);
      if (latest !== null && latest !== revision) reload();
      revision = latest;
    };
    const beat = (): void => {
      if (this.#redis.status !== "ready") return;
      const member: Member = { ...this.#self, seenAt: Date.now(), active: this.active() };
      Promise.all([this.#redis.hset(MEMBERS, member.id, JSON.stringify(member)), checkRevision()]).catch(() => {});
    };
    this.#nudges.on(RELOAD, () => void checkRevision().catch(() => {}));
    await this.members().catch(() => {});
    beat();
    this.#heartbeat = setInterval(beat, HEARTBEAT_MS);
  }

  async askForReload(): Promise<void> {
    await this.#redis.set(CONFIG_REVISION, `${Date.now()}-${this.#self.id}`);
    this.#nudges.send(EVERYONE, RELOAD);
  }

  members(): Promise<Member[]> {
    return livingMembers(this.#redis);
  }

  async leave(): Promise<void> {
    clearInterval(this.#heartbeat);
    if (this.#redis.status === "ready") await this.#redis.hdel(MEMBERS, this.#self.id).catch(() => {});
  }
}
