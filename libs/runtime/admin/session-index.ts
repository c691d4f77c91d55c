import type { ArchiveEntry, SessionListing } from "#infra/storage";
import type { Sessions } from "./sessions.ts";

/** An archive of this many sessions is slow enough to list that a listing is kept, and for how long. */
const LARGE = 5000;
const KEPT_MS = 60_000;

/** A session in the files, which is opened the first time that it is looked at. */
export class IndexedSession {
  #listing?: Promise<SessionListing | undefined>;

  constructor(
    readonly entry: ArchiveEntry,
    readonly agentId: string,
  ) {}

  listing(): Promise<SessionListing | undefined> {
    this.#listing ??= this.entry.describe().catch((error: unknown) => {
      this.#listing = undefined;
      throw error;
    });
    return this.#listing;
  }
}

/** Spares a search as you type from reading a large archive at each key. Active sessions come from Redis, never stale. */
export class SessionIndex {
  #entries?: Promise<IndexedSession[]>;

  /** Newest first. */
  entries(sessions: Sessions, onFound?: (count: number) => void): Promise<IndexedSession[]> {
    if (this.#entries) return this.#entries;
    const forget = (): void => {
      this.#entries = undefined;
    };
    this.#entries = listFolders(sessions, onFound);
    this.#entries.then(({ length }) => (length < LARGE ? forget() : setTimeout(forget, KEPT_MS).unref()), forget);
    return this.#entries;
  }
}

async function listFolders({ folders }: Sessions, onFound?: (count: number) => void): Promise<IndexedSession[]> {
  const listed = folders.map(async ({ files, agentId }) =>
    (await files.list(onFound)).map((entry) => new IndexedSession(entry, agentId)),
  );
  return (await Promise.all(listed)).flat().sort((a, b) => b.entry.modifiedMs - a.entry.modifiedMs);
}
