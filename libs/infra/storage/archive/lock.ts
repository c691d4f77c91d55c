import { randomUUID } from "node:crypto";
import {
  constants,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  type Stats,
  statSync,
  unlinkSync,
  utimesSync,
} from "node:fs";
import { copyFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { KrillError } from "#core/protocol";
import { isMissing, statIfAny, unlessMissing, writeDurably } from "./disk.ts";

const BROKEN = ".broken";
const GIVE_UP_MS = 30_000;

export interface LockOptions {
  /** Shared by many locks. */
  dir: string;
  name: string;
  /** How long a holder may be silent before its lock is broken. */
  staleMs: number;
  /** The file that holders of this lock append to. */
  appendable: () => string;
}

/**
 * A lock between processes that stays safe when its holder freezes and wakes after losing it.
 *
 * Each contender puts up a folder named after the lock, and holds the lock if it then sees no other. That folder is
 * also the holder's only means of writing: new files are staged there and renamed out. To break a lock is to rename
 * the folder, after which each of the old holder's renames fails. What remains is a file that it already has open
 * for appending, so the next holder first moves that file to a new inode.
 */
export class FileLock {
  readonly #options: LockOptions;
  readonly #own: string;
  /** An empty folder that holders pass on, since renaming one costs a fraction of making and removing one. */
  readonly #spare: string;

  private constructor(options: LockOptions) {
    this.#options = options;
    this.#own = join(options.dir, `${options.name}.${randomUUID()}`);
    this.#spare = join(options.dir, "spare");
  }

  static async hold<T>(options: LockOptions, work: (lock: FileLock) => Promise<T>): Promise<T> {
    const lock = new FileLock(options);
    const broken = await lock.#acquire();
    const heartbeat = setInterval(() => attempt(() => touch(lock.#own)), options.staleMs / 4);
    try {
      if (broken.length > 0) await lock.#fence(broken);
      const result = await work(lock);
      lock.#passOn();
      return result;
    } catch (cause) {
      const lost = isMissing(cause) && !statIfAny(lock.#own);
      attempt(() => rmSync(lock.#own, { recursive: true }));
      if (!lost) throw cause;
      const message = "Another process took this session's files while this one was stalled. Try again.";
      throw new KrillError("session_lock_lost", message, { retryable: true, cause });
    } finally {
      clearInterval(heartbeat);
    }
  }

  /** Writes the next content of `path` out of sight. `publish` puts it in place. */
  stage(path: string, data: string | Buffer): Promise<Stats> {
    return writeDurably(this.#staged(path), "w", data);
  }

  publish(path: string): void {
    renameSync(this.#staged(path), path);
  }

  /** Counts only once a later `publish` succeeds: a holder that has lost the lock appends to a file nobody reads. */
  append(path: string, data: string): Promise<Stats> {
    return writeDurably(path, constants.O_WRONLY | constants.O_APPEND, data, () => statSync(this.#own));
  }

  remove(path: string): void {
    if (!statIfAny(path)) return;
    renameSync(path, this.#staged(path));
    unlinkSync(this.#staged(path));
  }

  #staged(path: string): string {
    return join(this.#own, basename(path));
  }

  /** Returns the folders of holders whose lock was broken and who are not yet fenced. */
  async #acquire(): Promise<string[]> {
    const { dir, name, staleMs } = this.#options;
    const deadline = performance.now() + GIVE_UP_MS;
    for (let round = 1; performance.now() < deadline; round++) {
      this.#enter();
      const entries = readdirSync(dir).flatMap((entry) => (entry.startsWith(name) ? join(dir, entry) : []));
      const others = entries.filter((entry) => entry !== this.#own);
      const rivals = others.filter((entry) => !entry.endsWith(BROKEN));
      if (entries.includes(this.#own) && rivals.length === 0) return others;

      this.#passOn();
      for (const rival of rivals) {
        const silentMs = Math.abs(Date.now() - (statIfAny(rival)?.mtimeMs ?? Date.now()));
        if (silentMs > staleMs) unlessMissing(() => renameSync(rival, rival + BROKEN));
      }
      await sleep(Math.random() * Math.min(50, 2 ** round));
    }
    const message = `A lock in ${dir} has been held for ${GIVE_UP_MS / 1000} s. Look for a process stuck on this volume.`;
    throw new KrillError("session_locked", message, { retryable: true });
  }

  #enter(): void {
    const reused = attempt(() => {
      touch(this.#spare);
      renameSync(this.#spare, this.#own);
    });
    if (!reused) mkdirSync(this.#own, { recursive: true });
  }

  #passOn(): void {
    if (!attempt(() => renameSync(this.#own, this.#spare))) rmSync(this.#own, { recursive: true, force: true });
  }

  async #fence(broken: string[]): Promise<void> {
    const path = this.#options.appendable();
    if (statIfAny(path)) {
      await copyFile(path, this.#staged(path), constants.COPYFILE_FICLONE);
      await writeDurably(this.#staged(path), "a", "");
      this.publish(path);
    }
    for (const folder of broken) rmSync(folder, { recursive: true, force: true });
  }
}

function touch(path: string): void {
  utimesSync(path, new Date(), new Date());
}

/** For steps that fail when another process was quicker. */
function attempt(step: () => void): boolean {
  try {
    step();
    return true;
  } catch {
    return false;
  }
}
