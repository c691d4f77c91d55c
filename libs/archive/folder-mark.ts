import { utimesSync } from "node:fs";
import { statIfAny } from "./disk.ts";

/**
 * Tells whether anyone but Krill has added files to a folder, at the cost of one `stat`.
 *
 * Once the folder is indexed, its modification time is given a fraction of a second that a clock is most unlikely to
 * produce. Krill restores the mark after its own changes; anyone else's change erases it. Where times cannot be set,
 * or not this finely, the folder is simply never marked.
 */
const MARK_MS = 271.828;

export function isMarked(dir: string): boolean {
  return Math.abs(((statIfAny(dir)?.mtimeMs ?? 0) % 1000) - MARK_MS) < 0.002;
}

export function mark(dir: string): void {
  const time = Math.floor(Date.now() / 1000) - 1 + MARK_MS / 1000;
  try {
    utimesSync(dir, time, time);
  } catch {
    // Not this user's folder. It is listed more often, and that is all.
  }
}

export function keepingMark(dir: string, change: () => void): void {
  const wasMarked = isMarked(dir);
  change();
  if (wasMarked) mark(dir);
}
