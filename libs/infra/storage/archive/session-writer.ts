import { isDeepStrictEqual } from "node:util";
import { isCanonicalKey } from "#core/protocol";
import { encodeLine } from "./lines.ts";
import type { FileLock } from "./lock.ts";
import { FORMAT_VERSION, type KrillMetadata, type Metadata } from "./metadata.ts";
import { missingFrom, type Numbered, numbered, type Snapshot } from "./snapshot.ts";
import type { StoredSession } from "./stored-session.ts";
import { NO_TRANSCRIPT, type Transcript } from "./transcript.ts";

type Changes = Partial<Pick<Metadata, "summary" | "scope" | "aliases">>;
type KrillChanges = Partial<Pick<KrillMetadata, "next_seq" | "extras" | "cleared" | "copying">>;

/**
 * Changes one session's files while its lock is held. The steps of each change are ordered so that a crash between
 * any two may show old messages again but hides none.
 */
export class SessionWriter {
  readonly #key: string;
  readonly #lock: FileLock;
  #session: StoredSession;

  constructor(key: string, session: StoredSession, lock: FileLock) {
    this.#key = key;
    this.#session = session;
    this.#lock = lock;
  }

  get session(): StoredSession {
    return this.#session;
  }

  /** Brings the files level with a snapshot. Repeating it changes nothing. */
  async save(snapshot: Snapshot): Promise<void> {
    const { summary, visibleFrom, extras } = snapshot;
    const { meta } = this.#session;
    const aliases = snapshot.aliases.length > 0 ? snapshot.aliases : meta.aliases;
    const changes = { summary, aliases, scope: snapshot.scope ?? meta.scope };
    const krill = { next_seq: snapshot.firstSeq + snapshot.messages.length, extras, copying: undefined };
    const messages = numbered(snapshot);

    if (snapshot.replace) await this.replace(messages, changes, { ...krill, cleared: true });
    else await this.#append(missingFrom(this.#session, snapshot));
    this.#keepLast(messages.filter(({ seq }) => seq >= visibleFrom).length);
    await this.commit(changes, krill);
  }

  /** Durable, but it counts only after `commit`. */
  async #append(messages: Numbered[]): Promise<void> {
    if (messages.length === 0) return;
    // Only the metadata says whose a lossy file name is, so it must not come second.
    if (!this.#session.hasMeta && !isCanonicalKey(this.#key)) await this.commit();

    const { jsonlPath, transcript } = this.#session;
    const { text, extended } = extend(transcript, messages);
    if (transcript.file && !transcript.transcoded) {
      this.#use({ ...extended, file: await this.#lock.append(jsonlPath, text) });
    } else {
      const content = Buffer.concat([transcript.transcoded ?? Buffer.alloc(0), Buffer.from(text)]);
      this.#use({ ...extended, file: await this.#lock.stage(jsonlPath, content) });
      this.#lock.publish(jsonlPath);
    }
  }

  /** Metadata first: the old `skip` must never apply to the new lines. */
  async replace(messages: Numbered[], changes: Changes, krill: KrillChanges): Promise<void> {
    const { jsonlPath } = this.#session;
    const { text, extended } = extend(NO_TRANSCRIPT, messages);
    this.#use({ ...extended, file: await this.#lock.stage(jsonlPath, text) });
    await this.commit(changes, krill);
    this.#lock.publish(jsonlPath);
  }

  /** Hides all but the last `count` messages, from the next `commit` on. */
  #keepLast(count: number): void {
    const { transcript } = this.#session;
    if (count >= transcript.entries.length) return;
    const entries = count > 0 ? transcript.entries.slice(-count) : [];
    this.#use({ ...transcript, entries, start: entries[0] ?? transcript.end });
  }

  /** Writes the metadata, unless it already says the same. */
  async commit(changes: Changes = {}, krill: KrillChanges = {}): Promise<void> {
    const { meta: old, metaPath, hasMeta, transcript } = this.#session;
    const { start, end, file, transcoded } = transcript;
    const bookmark =
      file && !transcoded
        ? { skip: start.line, offset: start.offset, size: file.size, mtime_ms: file.mtimeMs }
        : undefined;
    const meta: Metadata = {
      ...old,
      ...changes,
      key: this.#key,
      skip: start.line,
      count: end.line,
      krill: { ...old.krill, ...krill, version: FORMAT_VERSION, bookmark },
    };
    if (hasMeta && isDeepStrictEqual(JSON.parse(JSON.stringify(meta)), JSON.parse(JSON.stringify(old)))) return;

    meta.updated_at = new Date().toISOString();
    if (!meta.created_at || meta.created_at.startsWith("0001-")) meta.created_at = meta.updated_at;
    await this.#lock.stage(metaPath, `${JSON.stringify(meta, null, 2)}\n`);
    this.#lock.publish(metaPath);
    this.#session = { ...this.#session, meta, hasMeta: true };
  }

  #use(transcript: Transcript): void {
    this.#session = { ...this.#session, transcript };
  }
}

/** The text that adds `messages` to a file, and the transcript once it is written. */
function extend(transcript: Transcript, messages: Numbered[]): { text: string; extended: Transcript } {
  // A torn last line must not swallow the first new one.
  const lines = transcript.torn ? ["\n"] : [];
  const entries = [...transcript.entries];
  let { line, offset } = transcript.end;
  offset += lines.length;
  for (const { message, seq } of messages) {
    const text = encodeLine(message, seq);
    lines.push(text);
    entries.push({ message, seq, line: line++, offset });
    offset += Buffer.byteLength(text);
  }
  const extended = { entries, start: transcript.start, end: { line, offset }, torn: false, bookmarked: false };
  return { text: lines.join(""), extended };
}
