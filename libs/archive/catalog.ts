import { appendFileSync, mkdirSync, writeFileSync } from "node:fs";
import { opendir } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { errorText, sha256 } from "#protocol";
import type { Logger } from "#telemetry";
import { isMissing, readIfAny, statIfAny } from "./disk.ts";
import { isMarked, mark } from "./folder-mark.ts";
import { type Metadata, readMetadata } from "./metadata.ts";
import { isMainAlias, META_SUFFIX, PRIVATE_DIR } from "./names.ts";

const Survey = z.object({
  /** Metadata that last changed before this time is in the index. */
  indexedUntil: z.number(),
  legacyFiles: z.array(z.string()),
  finished: z.boolean(),
});
type Survey = z.infer<typeof Survey>;

const NO_SURVEY: Survey = { indexedUntil: 0, legacyFiles: [], finished: false };

/** A survey that takes longer than this is not repeated until it has rested twenty times as long. */
const SLOW_SURVEY_MS = 250;
const ALIASES_PER_FLUSH = 100_000;

/**
 * What is known of a folder without listing it: which sessions have which aliases, and which files await migration.
 *
 * The index is a hash table of append-only files, so a look-up reads one small file and writers need no lock. It only
 * gives hints, which callers check against the metadata, and it can be deleted at any time.
 */
export class Catalog {
  readonly #dir: string;
  readonly #indexDir: string;
  readonly #log: Logger;
  /** Stands in for the index files that cannot be written. */
  readonly #unwritten = new Map<string, string>();
  #last?: { survey: Survey; folderTime: number; restUntil: number };
  #running?: Promise<Survey>;

  constructor(dir: string, log: Logger) {
    this.#dir = dir;
    this.#indexDir = join(dir, PRIVATE_DIR, "index");
    this.#log = log;
  }

  /** The keys of the sessions that have listed `alias` at some time. */
  async sessionsWith(alias: string): Promise<string[]> {
    await this.#refresh();
    const hash = hashOf(alias);
    return [...this.#readBucket(bucketOf(hash)).matchAll(new RegExp(`^${hash} ([\\w-]+);$`, "gm"))].map(([, key]) =>
      Buffer.from(key ?? "", "base64url").toString(),
    );
  }

  async legacyFiles(): Promise<string[]> {
    return (await this.#refresh()).legacyFiles.map((name) => join(this.#dir, name));
  }

  /** Call before the metadata is written, so that a crash leaves a spare hint and not a missing one. */
  add(key: string, aliases: string[]): void {
    this.#store(hintsFor(key, aliases));
  }

  /** The metadata of each session that changed at or after `since`. Other names go to `onOther`. */
  async *sessions(since = 0, onOther?: (name: string) => void): AsyncGenerator<Metadata> {
    const folder = await opendir(this.#dir, { bufferSize: 256 }).catch((error: unknown) => {
      if (!isMissing(error)) throw error;
    });
    for await (const { name } of folder ?? []) {
      const path = join(this.#dir, name);
      if (!name.endsWith(META_SUFFIX)) onOther?.(name);
      else {
        try {
          const meta =
            since === 0 || (statIfAny(path)?.ctimeMs ?? 0) >= since ? readMetadata(path, this.#log) : undefined;
          if (meta) yield { ...meta, key: meta.key || name.slice(0, -META_SUFFIX.length) };
        } catch (error) {
          this.#log.warn({ path, reason: errorText(error) }, "session metadata cannot be read and is skipped");
        }
      }
    }
  }

  async #refresh(): Promise<Survey> {
    if (this.#running) return this.#running;
    const folder = statIfAny(this.#dir);
    if (!folder?.isDirectory()) return NO_SURVEY;
    const saved = this.#readSurvey();
    if (saved?.finished && isMarked(this.#dir)) return saved;

    const last = this.#last;
    // In a folder that cannot be marked, an old and unchanged time says as much.
    const unchanged = last?.folderTime === folder.mtimeMs && Date.now() - folder.mtimeMs > 2000 && !saved;
    if (last && (unchanged || performance.now() < last.restUntil)) return last.survey;
    this.#running = this.#survey(saved ?? NO_SURVEY).finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  async #survey(previous: Survey): Promise<Survey> {
    const started = performance.now();
    // Marked first, so that a file which arrives during the listing erases the mark again.
    if (this.#writeSurvey({ ...previous, finished: false })) mark(this.#dir);
    const folder = statIfAny(this.#dir);
    const survey: Survey = { indexedUntil: folder?.ctimeMs ?? 0, legacyFiles: [], finished: true };

    const hints: string[] = [];
    const noteLegacy = (name: string): unknown => name.endsWith(".json") && survey.legacyFiles.push(name);
    for await (const { key, aliases = [] } of this.sessions(previous.indexedUntil, noteLegacy)) {
      if (hints.push(...hintsFor(key, aliases)) >= ALIASES_PER_FLUSH) this.#store(hints.splice(0));
    }
    this.#store(hints);
    if (this.#unwritten.size === 0) this.#writeSurvey(survey);

    const took = performance.now() - started;
    const restUntil = took > SLOW_SURVEY_MS ? performance.now() + 20 * took : 0;
    this.#last = { survey, folderTime: folder?.mtimeMs ?? 0, restUntil };
    return survey;
  }

  #store(hints: string[]): void {
    const buckets = new Map<string, string[]>();
    for (const hint of hints) {
      const bucket = buckets.get(bucketOf(hint)) ?? [];
      buckets.set(bucketOf(hint), bucket);
      bucket.push(hint);
    }
    for (const [bucket, lines] of buckets) {
      const known = this.#readBucket(bucket);
      // Each hint brings its own line feed before it, so that a torn one spoils no other.
      const text = lines.map((hint) => (known.includes(hint) ? "" : `\n${hint}`)).join("");
      if (text && !this.#write(() => appendFileSync(join(this.#indexDir, bucket), text))) {
        this.#unwritten.set(bucket, (this.#unwritten.get(bucket) ?? "") + text);
      }
    }
  }

  #readBucket(bucket: string): string {
    return `${readIfAny(join(this.#indexDir, bucket)) ?? ""}${this.#unwritten.get(bucket) ?? ""}`;
  }

  #readSurvey(): Survey | undefined {
    try {
      return Survey.parse(JSON.parse(String(readIfAny(join(this.#indexDir, "survey.json")))));
    } catch {
      return undefined; // Missing or torn: survey again.
    }
  }

  #writeSurvey(survey: Survey): boolean {
    return this.#write(() => writeFileSync(join(this.#indexDir, "survey.json"), JSON.stringify(survey)));
  }

  #write(operation: () => void): boolean {
    try {
      if (!statIfAny(this.#indexDir)) mkdirSync(this.#indexDir, { recursive: true });
      operation();
      return true;
    } catch (error) {
      this.#log.debug({ dir: this.#indexDir, reason: errorText(error) }, "alias index is kept in memory");
      return false;
    }
  }
}

function hashOf(alias: string): string {
  return sha256(alias).slice(0, 16);
}

function bucketOf(hash: string): string {
  return hash.slice(0, 3);
}

/** Every session lists its agent's main alias, which resolves by rule and not by index. */
function hintsFor(key: string, aliases: string[]): string[] {
  const encodedKey = Buffer.from(key).toString("base64url");
  return aliases.filter((alias) => !isMainAlias(alias)).map((alias) => `${hashOf(alias)} ${encodedKey};`);
}
