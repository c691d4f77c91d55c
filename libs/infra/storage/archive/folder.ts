import { join } from "node:path";
import { isCanonicalKey } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { AliasIndex } from "./alias-index.ts";
import { FileLock } from "./lock.ts";
import { exists, isMainAlias, type Location, locate, lockName, mainKeyOf, PRIVATE_DIR } from "./names.ts";
import { SessionWriter } from "./session-writer.ts";
import { readSession, type StoredSession } from "./stored-session.ts";

/** Access to the sessions of one folder: finding them, reading them, and taking turns to write. */
export class Folder {
  readonly dir: string;
  readonly log: Logger;
  readonly aliasIndex: AliasIndex;
  readonly #staleMs: number;
  /** The last writer in line for each lock that is in use. Spares this process from polling for its own locks. */
  readonly #queues = new Map<string, Promise<unknown>>();

  constructor(dir: string, log: Logger, staleMs: number) {
    this.dir = dir;
    this.log = log;
    this.aliasIndex = new AliasIndex(dir, log);
    this.#staleMs = staleMs;
  }

  locate(key: string): Location {
    return locate(this.dir, key, this.log);
  }

  read(key: string): Promise<StoredSession> {
    return readSession(this.dir, key, this.log);
  }

  async resolve(key: string): Promise<string> {
    const hasFiles = (candidate: string): boolean => exists(this.locate(candidate));
    if (isCanonicalKey(key) || (!/[:/\\]/.test(key) && hasFiles(key))) return key;
    if (isMainAlias(key)) return hasFiles(key) && !hasFiles(mainKeyOf(key)) ? key : mainKeyOf(key);
    const owner = (): string | undefined =>
      this.aliasIndex.sessionsWith(key).find((candidate) => this.locate(candidate).meta?.aliases?.includes(key));
    // Krill indexes what it writes, so only a miss can mean that someone else has added the session.
    return owner() ?? (await this.aliasIndex.refresh().then(owner)) ?? key;
  }

  write<T>(key: string, work: (writer: SessionWriter, lock: FileLock) => Promise<T>): Promise<T> {
    const name = lockName(key);
    const options = {
      dir: join(this.dir, PRIVATE_DIR, "locks", name.slice(0, 2)),
      name,
      staleMs: this.#staleMs,
      appendable: (): string => this.locate(key).jsonlPath,
    };
    const run = (): Promise<T> =>
      FileLock.hold(options, async (lock) => work(new SessionWriter(key, await this.read(key), lock), lock));

    const turn = (this.#queues.get(name) ?? Promise.resolve()).then(run, run).finally(() => {
      if (this.#queues.get(name) === turn) this.#queues.delete(name);
    });
    this.#queues.set(name, turn);
    return turn;
  }
}
