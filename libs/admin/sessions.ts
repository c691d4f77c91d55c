import { ActorStore, Custodian, type RedisClient } from "#actor";
import { filedUnder, readFiled, type SessionCopy, type SessionFiles } from "#archive";
import { type Config, resolveAgent } from "#config";
import { KrillError, sessionToken } from "#protocol";
import { Archives, snapshotOf } from "#service";
import type { Logger } from "#telemetry";

export interface Shelf {
  agentId: string;
  dir: string;
  files: SessionFiles;
}

export function unknownSession(key: string): KrillError {
  return new KrillError("unknown_session", `There is no session "${key}". See which there are: krill sessions list`);
}

/** Both tiers of storage, as an operator sees them. Without Redis it sees the files alone. */
export class Sessions {
  readonly held?: { redis: RedisClient; store: ActorStore; custodian: Custodian };
  readonly #archives: Archives;

  constructor(
    readonly config: Config,
    readonly log: Logger,
    redis?: RedisClient,
  ) {
    this.#archives = new Archives(log);
    this.held = redis && { redis, store: new ActorStore(redis), custodian: new Custodian(redis) };
  }

  /** Each archive folder once. */
  get shelves(): Shelf[] {
    return this.#archives.all(this.config).map(({ agentId }) => this.shelfOf(agentId));
  }

  shelfOf(agentId: string): Shelf {
    const dir = resolveAgent(this.config, agentId).archiveDir;
    return { agentId, dir, files: this.#archives.of(this.config, agentId) };
  }

  /** The session that `key` is an alias of, else `key`. */
  async resolve(key: string): Promise<string> {
    for (const { files } of this.shelves) {
      const resolved = await files.resolve(key);
      if (resolved !== key) return resolved;
    }
    return key;
  }

  /** The finished turns of a session, from whichever tier is ahead. */
  async read(key: string): Promise<SessionCopy | undefined> {
    const unsaved = await this.held?.store.unsaved(sessionToken(key));
    if (unsaved) return { ...snapshotOf(unsaved), key, replace: true };
    for (const { dir } of this.shelves) {
      const filed = filedUnder(dir, key, this.log);
      const copy = filed && (await readFiled(filed, this.log));
      if (copy) return { ...copy, key };
    }
    // In its first turn a session has nothing finished, and yet it exists.
    if (!(await this.held?.custodian.glance(sessionToken(key)))) return undefined;
    return { key, messages: [], firstSeq: 0, visibleFrom: 0, summary: "", replace: true, aliases: [], extras: {} };
  }
}
