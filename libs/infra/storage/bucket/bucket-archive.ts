import { type ChatMessage, errorText, isCanonicalKey, KrillError, RecentMap, sha256 } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import type { Archive, ArchiveEntry, LoadedSession, LoadOptions } from "../archive/archive.ts";
import { decodeLine } from "../archive/lines.ts";
import type { SessionCopy, SessionListing } from "../archive/listing.ts";
import { isMainAlias, mainKeyOf } from "../archive/names.ts";
import type { Snapshot } from "../archive/snapshot.ts";
import { inheritable, type SessionContent } from "../picoclaw/importer.ts";
import { AliasObjects } from "./alias-objects.ts";
import { type Bucket, inBatches, isBucketFailure } from "./bucket.ts";
import {
  applySnapshot,
  blankHead,
  decodeHead,
  deletion,
  encodeHead,
  type Head,
  messageCount,
  type Revision,
  splitLines,
} from "./session-head.ts";

const MOST_ATTEMPTS = 10;

interface Stored {
  head: Head;
  /** Absent if there is no head. */
  etag?: string;
}

/** What a session's objects are named after. */
export function objectName(key: string): string {
  return sha256(key.isWellFormed() ? key : JSON.stringify(key));
}

/** Sessions in a bucket. There is no lock: a head is replaced only if it is still the one that was read. */
export class BucketArchive implements Archive {
  readonly location: string;
  readonly #folder: string;
  readonly #aliases: AliasObjects;
  /** The latest answers of `resolve`, so that a chat that goes by an alias carries on while the bucket is away. */
  readonly #resolved = new RecentMap<string, string>(10_000);

  constructor(
    private readonly bucket: Bucket,
    name: string,
    private readonly log: Logger,
  ) {
    this.#folder = `archive/${name}`;
    this.#aliases = new AliasObjects(bucket, `${this.#folder}/aliases`);
    this.location = `${bucket.url}/${this.#folder}`;
  }

  async load(key: string, options: LoadOptions = {}): Promise<LoadedSession> {
    const { head, messages } = await this.#readMessages(objectName(key), "visible");
    const inherited = mayInherit(head) && (await this.#fromAliases(key, options));
    if (!inherited) {
      const { summary, next_seq, extras, scope, aliases } = head;
      const nextSeq = Math.max(next_seq, messages.length);
      return { messages, summary, nextSeq, extras, scope, aliases, exists: head.key !== undefined };
    }
    await this.revise(objectName(key), async (latest) => {
      const snapshot = { ...inherited, firstSeq: 0, visibleFrom: 0, replace: false, aliases: [] };
      const numberedAfresh = { ...latest, next_seq: 0 };
      return mayInherit(latest)
        ? applySnapshot(numberedAfresh, key, { ...snapshot, extras: latest.extras })
        : undefined;
    });
    return this.load(key);
  }

  save(key: string, takeSnapshot: () => Promise<Snapshot | undefined>): Promise<void> {
    return this.revise(objectName(key), async (head) => {
      const snapshot = await takeSnapshot();
      return snapshot && applySnapshot(head, key, snapshot);
    });
  }

  async resolve(key: string): Promise<string> {
    if (isCanonicalKey(key)) return key;
    try {
      const resolved = await this.#resolve(key);
      this.#resolved.set(key, resolved);
      return resolved;
    } catch (error) {
      return (isBucketFailure(error) && this.#resolved.get(key)) || Promise.reject(error);
    }
  }

  /** Also true of a session whose deletion was cut short, so that it can be deleted again. */
  async has(key: string): Promise<boolean> {
    const { head, etag } = await this.#readHead(objectName(key));
    if (!etag || head.key !== undefined) return etag !== undefined;
    return (await this.bucket.keys(this.#partKey(objectName(key)))).length > 0;
  }

  async read(key: string): Promise<SessionCopy | undefined> {
    const { head, messages } = await this.readWhole(objectName(key));
    if (head.key === undefined) return undefined;
    const { summary, scope, aliases, extras, skip } = head;
    const firstSeq = Math.max(0, head.next_seq - messages.length);
    return { key, messages, firstSeq, visibleFrom: firstSeq + skip, summary, scope, aliases, extras, replace: true };
  }

  async list(onFound?: (count: number) => void): Promise<(ArchiveEntry & { name: string })[]> {
    const entries: (ArchiveEntry & { name: string })[] = [];
    for await (const { key, modifiedMs } of this.bucket.list(this.#headKey(""))) {
      const name = key.slice(this.#headKey("").length);
      entries.push({ name, modifiedMs, describe: () => this.#describe(name) });
      onFound?.(entries.length);
    }
    return entries;
  }

  async isEmpty(): Promise<boolean> {
    return (await this.bucket.list(this.#headKey(""), 1).next()).done === true;
  }

  compact(key: string): Promise<void> {
    const name = objectName(key);
    return this.revise(name, async ({ skip }) => {
      if (skip === 0) return undefined;
      // If this reads a newer head, the write fails and all is tried again.
      const { head, messages } = await this.#readMessages(name, "visible");
      const firstSeq = head.next_seq - messages.length;
      const revision = applySnapshot(head, key, { ...head, messages, firstSeq, visibleFrom: firstSeq, replace: true });
      Object.assign(revision.head, { cleared: head.cleared, last: head.last });
      return revision;
    });
  }

  /** The marker also fails the first write of a worker that took its snapshot before the session was deleted. */
  delete(key: string): Promise<void> {
    return this.revise(objectName(key), async () => deletion());
  }

  readWhole(name: string): Promise<{ head: Head; messages: ChatMessage[] }> {
    return this.#readMessages(name, "all");
  }

  /** Leaves not even a marker, so it is safe only while nothing else uses the bucket. */
  async remove(name: string): Promise<void> {
    await this.revise(name, async () => deletion());
    await this.bucket.delete(this.#headKey(name));
  }

  /** Replaces a head with what `change` makes of it. Objects that it needs come before it; those it frees go after. */
  async revise(name: string, change: (head: Head) => Promise<Revision | undefined>): Promise<void> {
    const { bucket } = this;
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const { head: old, etag } = await this.#readHead(name);
      const revision = await change(old);
      if (!revision) return;
      const { head, newParts } = revision;

      // Listed before the write: a part that another writer has put by now belongs to a head that can no longer win.
      const oldParts = revision.replaces && etag ? await bucket.keys(this.#partKey(name)) : [];
      const [oldAliases, aliases] = [this.#aliases.keysFor(name, old), this.#aliases.keysFor(name, head)];
      await inBatches([...newParts], ([part, lines]) => bucket.put(this.#partKey(name, part), lines));
      await inBatches(without(aliases, oldAliases), (key) => bucket.put(key, ""));

      if (!(await bucket.putIf(this.#headKey(name), encodeHead(head), etag))) continue;
      await inBatches([...oldParts, ...without(oldAliases, aliases)], (key) => bucket.delete(key));
      return;
    }
    const message = `${this.location} refused ${MOST_ATTEMPTS} writes of one session, as another was always first. Try again.`;
    throw new KrillError("session_locked", message, { retryable: true });
  }

  async #resolve(key: string): Promise<string> {
    const exists = async (own: string): Promise<boolean> => (await this.#head(own)).key !== undefined;
    if (!/[:/\\]/.test(key) && (await exists(key))) return key;
    if (isMainAlias(key)) return (await exists(key)) && !(await exists(mainKeyOf(key))) ? key : mainKeyOf(key);
    for await (const name of this.#aliases.sessionsWith(key)) {
      const { head } = await this.#readHead(name);
      if (head.key !== undefined && head.aliases.includes(key)) return head.key;
    }
    return key;
  }

  async #fromAliases(key: string, { aliases = [], mayReach }: LoadOptions): Promise<SessionContent | undefined> {
    const candidates = inheritable(key, aliases).map(async (alias) => ({ alias, head: await this.#head(alias) }));
    for (const { alias, head } of await Promise.all(candidates)) {
      if (!hasContent(head)) continue;
      const owner = mayReach && (ownerOf(head) ?? ownerOf(await this.#head(await this.#resolve(alias))));
      if (owner && !mayReach(owner)) continue;
      const found = await this.#readMessages(objectName(alias), "visible");
      return { messages: found.messages, summary: found.head.summary };
    }
    return undefined;
  }

  async #describe(name: string): Promise<SessionListing | undefined> {
    try {
      const { head } = await this.#readHead(name);
      const { key, summary, scope, aliases, updated_at: updatedAt, skip } = head;
      if (key === undefined) return undefined;
      return { key, messages: messageCount(head) - skip, summary, updatedAt, scope, aliases };
    } catch (error) {
      if (isBucketFailure(error)) throw error;
      this.log.warn({ reason: errorText(error) }, "a session cannot be read and is not listed");
      return undefined;
    }
  }

  async #readMessages(name: string, which: "visible" | "all"): Promise<{ head: Head; messages: ChatMessage[] }> {
    for (let stored = await this.#readHead(name); ; ) {
      const { head, etag } = stored;
      let skip = which === "all" ? 0 : head.skip;
      const parts = [...head.parts];
      while (parts[0] && parts[0][1] <= skip) skip -= parts.shift()?.[1] ?? 0;
      const objects = await inBatches(parts, ([part]) => this.bucket.get(this.#partKey(name, part)));
      if (objects.every((object) => object !== undefined)) {
        const lines = [...objects.flatMap(({ body }) => splitLines(body)), ...head.tail].slice(skip);
        return { head, messages: lines.map((line) => decodeLine(line).message) };
      }
      // The session was replaced between the two reads, unless its head is the same.
      stored = await this.#readHead(name);
      if (stored.etag !== etag) continue;
      const message = `An object under ${this.bucket.url}/${this.#partKey(name)} is missing. Restore it, or delete the session.`;
      throw new KrillError("session_unreadable", message);
    }
  }

  async #head(key: string): Promise<Head> {
    return (await this.#readHead(objectName(key))).head;
  }

  async #readHead(name: string): Promise<Stored> {
    const object = await this.bucket.get(this.#headKey(name));
    if (!object) return { head: blankHead() };
    return { head: decodeHead(object.body, `${this.bucket.url}/${this.#headKey(name)}`), etag: object.etag };
  }

  #headKey(name: string): string {
    return `${this.#folder}/heads/${name}`;
  }

  #partKey(name: string, part = ""): string {
    return `${this.#folder}/parts/${name}/${part}`;
  }
}

function hasContent(head: Head): boolean {
  return messageCount(head) > head.skip || head.summary.trim() !== "";
}

function mayInherit(head: Head): boolean {
  return !head.cleared && !hasContent(head);
}

function ownerOf({ extras, scope }: Head): string | undefined {
  return extras.owner || scope?.channel || undefined;
}

function without(keys: string[], others: string[]): string[] {
  return keys.filter((key) => !others.includes(key));
}
