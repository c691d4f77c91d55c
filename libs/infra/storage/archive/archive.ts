import type { SessionScope } from "#core/protocol";
import type { MayReach, SessionContent } from "../picoclaw/importer.ts";
import type { SessionCopy, SessionListing } from "./listing.ts";
import type { Snapshot } from "./snapshot.ts";

export interface LoadedSession extends SessionContent {
  /** The number of the next message. Those loaded have the numbers just below it. */
  nextSeq: number;
  extras: Record<string, string>;
  scope?: SessionScope;
  aliases: string[];
  exists: boolean;
}

export interface LoadOptions {
  aliases?: string[];
  mayReach?: MayReach;
}

/** A session that has been listed and not yet opened. */
export interface ArchiveEntry {
  modifiedMs: number;
  /** Undefined if it turns out not to be a session. */
  describe(): Promise<SessionListing | undefined>;
}

/**
 * Where sessions are kept for good: a folder, or a part of a bucket. Any number of processes may share one.
 *
 * Keys are taken as they are, since one stored session must have one owner: `resolve` a key from outside first.
 */
export interface Archive {
  /** A path or a URL, which tells one archive from another. */
  readonly location: string;
  /** The visible messages. An empty session first takes over the conversation of an alias. */
  load(key: string, options?: LoadOptions): Promise<LoadedSession>;
  /** Writes what the archive lacks. An older snapshot never follows a newer: `takeSnapshot` may be called again for that. */
  save(key: string, takeSnapshot: () => Promise<Snapshot | undefined>): Promise<void>;
  /** The session that `key` is an alias of, else `key`. */
  resolve(key: string): Promise<string>;
  has(key: string): Promise<boolean>;
  /** All of a session, hidden messages included. */
  read(key: string): Promise<SessionCopy | undefined>;
  /** Opens no session, so that the newest of very many are found quickly. */
  list(onFound?: (count: number) => void): Promise<ArchiveEntry[]>;
  /** Removes the hidden messages. The visible ones keep their numbers, so a session in Redis carries on. */
  compact(key: string): Promise<void>;
  /** Leaves no message, key or alias behind; at most a marker, named by a hash, that stops the session coming back. */
  delete(key: string): Promise<void>;
}
