import { randomUUID } from "node:crypto";
import {
  constants,
  mkdirSync,
  readdirSync,
  renameSync,
  rmdirSync,
  rmSync,
  type Stats,
  statSync,
  utimesSync,
} from "node:fs";
import { copyFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, KrillError } from "#protocol";
import { isMissing, statIfAny, unlessMissing, writeDurably } from "./disk.ts";
import { keepingMark } from "./folder-mark.ts";

const BROKEN = ".broken";
const GIVE_UP_MS = 30_000;

/**
 * A lock between processes that stays safe when its holder freezes and wakes after losing it.
 *
 * The lock is a folder. Each contender makes a folder of its own inside, and holds the lock if it then finds itself
 * alone. The holder's folder is also its only means of writing: new files are staged there and renamed out. To break
 * a lock is to rename that folder, after which each of the old holder's renames fails. What remains is a file that it
 * already has open for appending, so the next holder first moves that file to a new inode.
 */
export class FileLock {
  readonly #dir: string;
  readonly #own: string;

  private constructor(dir: string) {
    this.#dir = dir;
    this.#own = join(dir, randomUUID());
  }

  /** `appendable` names the files that any holder of this lock may append to. */
  static async hold<T>(
    { dir, staleMs, appendable }: { dir: string; staleMs: number; appendable: () => string[] },
    work: (lock: FileLock) => Promise<T>,
  ): Promise<T> {
    const lock = new FileLock(dir);
    const broken = await lock.#acquire(staleMs);
    const heartbeat = setInterval(() => lock.#touch(), staleMs / 4);
    try {
      if (broken.length > 0) await lock.#fence(broken, appendable());
      return await work(lock);
    } catch (cause) {
      if (!isMissing(cause) || statIfAny(lock.#own)) throw cause;
      const message = "Another process took this session's files while this one was stalled. Try again.";
      throw new KrillError("session_lock_lost", message, { retryable: true, cause });
    } finally {
      clearInterval(heartbeat);
      lock.#leave();
    }
  }

  /** Writes the next content of `path` out of sight. `publish` puts it in place. */
  stage(path: string, data: string | Buffer): Promise<Stats> {
    return writeDurably(this.#staged(path), "w", data);
  }

  publish(path: string): void {
    keepingMark(dirname(path), () => renameSync(this.#staged(path), path));
  }

  /** Counts only once a later `publish` succeeds: a holder that has lost the lock appends to a file nobody reads. */
  append(path: string, data: string): Promise<Stats> {
    return writeDurably(path, constants.O_WRONLY | constants.O_APPEND, data, () => statSync(this.#own));
  }

  remove(path: string): void {
    if (statIfAny(path)) keepingMark(dirname(path), () => renameSync(path, this.#staged(path)));
  }

  #staged(path: string): string {
    return join(this.#own, basename(path));
  }

  /** Returns the folders of holders whose lock was broken and who are not yet fenced. */
  async #acquire(staleMs: number): Promise<string[]> {
    const deadline = performance.now() + GIVE_UP_MS;
    for (let attempt = 1; performance.now() < deadline; attempt++) {
      const entries = this.#enter();
      const others = entries.filter((entry) => entry !== this.#own);
      const rivals = others.filter((entry) => !entry.endsWith(BROKEN));
      if (entries.includes(this.#own) && rivals.length === 0) return others;

      this.#leave();
      for (const rival of rivals) {
        const silentMs = Math.abs(Date.now() - (statIfAny(rival)?.mtimeMs ?? Date.now()));
        if (silentMs > staleMs) unlessMissing(() => renameSync(rival, rival + BROKEN));
      }
      await sleep(Math.random() * Math.min(50, 2 ** attempt));
    }
    const message = `${this.#dir} has been held for ${GIVE_UP_MS / 1000} s. Look for a process stuck on this volume.`;
    throw new KrillError("session_locked", message, { retryable: true });
  }

  #enter(): string[] {
    try {
      mkdirSync(this.#own, { recursive: true });
      return readdirSync(this.#dir).map((name) => join(this.#dir, name));
    } catch (error) {
      // The last holder may remove the lock folder between two of these steps.
      if (errorCode(error) === "ENOENT" && statIfAny(dirname(this.#dir))) return [];
      throw error;
    }
  }

  async #fence(broken: string[], appendable: string[]): Promise<void> {
    for (const path of appendable.filter(statIfAny)) {
      await copyFile(path, this.#staged(path), constants.COPYFILE_FICLONE);
      await writeDurably(this.#staged(path), "a", "");
      this.publish(path);
    }
    for (const folder of broken) rmSync(folder, { recursive: true, force: true });
  }

  #touch(): void {
    try {
      utimesSync(this.#own, new Date(), new Date());
    } catch {
      // The lock is lost, which the next write finds out.
    }
  }

  #leave(): void {
    try {
      rmdirSync(this.#own);
    } catch {
      rmSync(this.#own, { recursive: true, force: true });
    }
    try {
      rmdirSync(this.#dir);
    } catch {
      // Someone else is in it, and removes it in turn.
    }
  }
}
