import { readdirSync, readFileSync, realpathSync, type Stats, statSync } from "node:fs";
import { sep } from "node:path";
import type { Logger } from "pino";
import { decodeText, errorCode, errorText } from "#core/protocol";

const MOST_ENTRIES = 2048;
const LARGEST_FILE = 16 * 1024 * 1024;
/** File times move in ticks, so a second edit within one tick of the first may not show in them. */
const CLOCK_TICK_MS = 20;

interface Entry {
  stats: Stats;
  stable: boolean;
  value: unknown;
}

/** Reads and parses workspace files, at the cost of one `stat` while they do not change. */
export class FileCache {
  readonly #entries = new Map<string, Entry>();
  readonly #secretFiles: Set<string>;
  readonly #log: Logger;

  constructor(secretFiles: string[], log: Logger) {
    this.#secretFiles = new Set(secretFiles.map(realOrGiven));
    this.#log = log;
  }

  /** Nothing if the file is missing or unreadable. A given path must always come with the same `parse`. */
  file<T>(path: string, parse: (text: string) => T, within?: string): T | undefined {
    return this.#cached(path, (stats) => {
      if (!stats.isFile() || stats.size > LARGEST_FILE) throw new Error("it is not a regular file of at most 16 MiB");
      // The model can make links in its workspace, and this process can read more than its tools can.
      const real = realpathSync(path);
      if (this.#secretFiles.has(real)) throw new Error("it leads to a file that holds secrets");
      if (within && !real.startsWith(realpathSync(within) + sep)) throw new Error(`it leads out of ${within}`);
      return parse(decodeText(readFileSync(real)).replace(/\r\n?/g, "\n"));
    });
  }

  folder(path: string): string[] {
    return this.#cached(path, () => readdirSync(path).sort()) ?? [];
  }

  #cached<T>(path: string, load: (stats: Stats) => T): T | undefined {
    const stats = this.#attempt(path, () => statSync(path, { throwIfNoEntry: false }));
    if (!stats) return undefined;
    const known = this.#entries.get(path);
    if (known?.stable && isSame(known.stats, stats)) return known.value as T | undefined;

    const stable = Math.abs(Date.now() - stats.ctimeMs) > CLOCK_TICK_MS;
    const value = this.#attempt(path, () => load(stats));
    if (this.#entries.size >= MOST_ENTRIES) this.#entries.clear();
    this.#entries.set(path, { stats, stable, value });
    return value;
  }

  #attempt<T>(path: string, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (errorCode(error) !== "ENOTDIR")
        this.#log.warn({ path, reason: errorText(error) }, "file left out of the prompt");
      return undefined;
    }
  }
}

function isSame(a: Stats, b: Stats): boolean {
  return a.ino === b.ino && a.size === b.size && a.mtimeMs === b.mtimeMs && a.ctimeMs === b.ctimeMs;
}

function realOrGiven(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return path;
  }
}
