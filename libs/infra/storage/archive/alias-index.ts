import { appendFileSync, mkdirSync, type Stats, writeFileSync } from "node:fs";
import { opendir } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { errorText, parseJson, sha256 } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { ignoreMissing, readIfAny, statIfAny } from "./disk.ts";
import { type Metadata, readMetadata } from "./metadata.ts";
import { isMainAlias, META_SUFFIX, PRIVATE_DIR } from "./names.ts";

/** `survey.json`, beside the index. */
const LastScan = z.object({
  /** Metadata that last changed before this time is in the index. */
  indexedUntil: z.number(),
});

/** A scan that takes longer than this is not repeated until it has rested twenty times as long. */
const SLOW_SCAN_MS = 250;
/** A folder's time may be this coarse, so a change that follows another so closely need not move it. */
const CLOCK_TICK_MS = 2000;
const ALIASES_PER_FLUSH = 100_000;

/**
 * What is known of a folder without listing it: which sessions have which aliases, and which files await migration.
 *
 * The index is a hash table of append-only files, so a look-up reads one small file and writers need no lock. It only
 * gives hints, which callers check against the metadata, and it can be deleted at any time.
 */
export class AliasIndex {
  readonly #dir: string;
  readonly #indexDir: string;
  readonly #log: Logger;
  /** Stands in for the index files that cannot be written. */
  readonly #unwritten = new Map<string, string>();
  #last?: { legacyFiles: string[]; folderTime?: number; restUntil: number };
  #running?: Promise<void>;

  constructor(dir: string, log: Logger) {
    this.#dir = dir;
    this.#indexDir = join(dir, PRIVATE_DIR, "index");
    this.#log = log;
  }

  /** The keys of the sessions that have listed `alias` at some time. */
  sessionsWith(alias: string): string[] {
    const hash = hashOf(alias);
    return [...this.#readBucket(bucketOf(hash)).matchAll(new RegExp(`^${hash} ([\\w-]+);$`, "gm"))].map(([, key]) =>
      Buffer.from(key ?? "", "base64url").toString(),
    );
  }

  async legacyFiles(): Promise<string[]> {
    await this.refresh();
    return this.#last?.legacyFiles ?? [];
  }

  /** Call before the metadata is written, so that a crash leaves a spare hint and not a missing one. */
  add(key: string, aliases: string[]): void {
    this.#store(hintsFor(key, aliases));
  }

  /** The metadata of each session that changed at or after `since`. Other names go to `onOther`. */
  async *#sessions(since: number, onOther: (name: string) => void): AsyncGenerator<Metadata> {
    const folder = await opendir(this.#dir, { bufferSize: 256 }).catch(ignoreMissing);
    for await (const { name } of folder ?? []) {
      const path = join(this.#dir, name);
      if (!name.endsWith(META_SUFFIX)) onOther(name);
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

  /** Lists the folder for what others have put there, unless it is unchanged since the last time. */
  async refresh(): Promise<void> {
    const folder = statIfAny(this.#dir);
    const { folderTime, restUntil = 0 } = this.#last ?? {};
    if (!folder?.isDirectory() || folder.mtimeMs === folderTime || performance.now() < restUntil) return;
    this.#running ??= this.#scan(folder).finally(() => {
      this.#running = undefined;
    });
    await this.#running;
  }

  async #scan({ mtimeMs, ctimeMs }: Stats): Promise<void> {
    const started = performance.now();
    const folderTime = Date.now() - mtimeMs > CLOCK_TICK_MS ? mtimeMs : undefined;
    const path = join(this.#indexDir, "survey.json");
    const since = LastScan.safeParse(parseJson(String(readIfAny(path)))).data?.indexedUntil ?? 0;

    const hints: string[] = [];
    const legacyFiles: string[] = [];
    const noteLegacy = (name: string): unknown => name.endsWith(".json") && legacyFiles.push(join(this.#dir, name));
    for await (const { key, aliases = [] } of this.#sessions(since, noteLegacy)) {
      if (hints.push(...hintsFor(key, aliases)) >= ALIASES_PER_FLUSH) this.#store(hints.splice(0));
    }
    this.#store(hints);
    // Krill 0.1.0 needs the other two fields, and with these values lists the folder itself.
    const scan = { indexedUntil: ctimeMs, legacyFiles: [], finished: false };
    if (this.#unwritten.size === 0) this.#write(() => writeFileSync(path, JSON.stringify(scan)));

    const took = performance.now() - started;
    this.#last = { legacyFiles, folderTime, restUntil: took > SLOW_SCAN_MS ? performance.now() + 20 * took : 0 };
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
