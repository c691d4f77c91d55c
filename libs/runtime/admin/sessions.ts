import type { Config, Settings } from "#core/config";
import { KrillError, sessionToken } from "#core/protocol";
import type { RedisClient } from "#infra/redis";
import { type Archive, bucketOf, type SessionCopy } from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import { ActorStore, type ArchiveFolder, Archives, snapshotOf } from "#runtime/actors";

export function unknownSession(key: string): KrillError {
  return new KrillError("unknown_session", `There is no session "${key}". See which there are: krill sessions list`);
}

/** Both tiers of storage, as an operator sees them. Without Redis it sees the files alone. */
export class Sessions {
  readonly config: Config;
  readonly held?: { redis: RedisClient; store: ActorStore };
  readonly #archives: Archives;

  constructor(
    settings: Settings,
    readonly log: Logger,
    redis?: RedisClient,
  ) {
    this.config = settings.config;
    this.#archives = new Archives(log, bucketOf(settings));
    this.held = redis && { redis, store: new ActorStore(redis) };
  }

  get folders(): ArchiveFolder[] {
    return this.#archives.all(this.config);
  }

  filesOf(agentId: string): Archive {
    return this.#archives.of(this.config, agentId);
  }

  resolve(key: string): Promise<string> {
    return this.#archives.resolve(this.config, key);
  }

  /** The finished turns of a session, from whichever tier is ahead. */
  async read(key: string): Promise<SessionCopy | undefined> {
    const unsaved = await this.held?.store.unsaved(sessionToken(key));
    if (unsaved) return { ...snapshotOf(unsaved), key, replace: true };
    for (const { files } of this.folders) {
      const copy = await files.read(key);
      if (copy) return { ...copy, key };
    }
    // In its first turn a session has nothing finished, and yet it exists.
    if (!(await this.held?.store.overview(sessionToken(key)))) return undefined;
    return { key, messages: [], firstSeq: 0, visibleFrom: 0, summary: "", replace: true, aliases: [], extras: {} };
  }
}
