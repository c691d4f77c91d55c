import { closeSync, fdatasync, fstatSync, openSync, readFileSync, type Stats, statSync, writeFileSync } from "node:fs";
import { errorCode } from "#core/protocol";

// Small file operations in this library are synchronous: each takes less time than a trip to the thread pool.
// Those that wait for the disk (flushes, bulk reads, listings) are not.

/** Only "there is no such file" counts as absence. A file that cannot be read must never look like an empty one. */
export function isMissing(error: unknown): boolean {
  return errorCode(error) === "ENOENT" || errorCode(error) === "ENOTDIR";
}

/** For a promise's `catch`. */
export function ignoreMissing(error: unknown): undefined {
  if (!isMissing(error)) throw error;
}

export function unlessMissing<T>(operation: () => T): T | undefined {
  try {
    return operation();
  } catch (error) {
    return ignoreMissing(error);
  }
}

export function statIfAny(path: string): Stats | undefined {
  return unlessMissing(() => statSync(path, { throwIfNoEntry: false }));
}

/** Asks first, because an exception costs several times more than a `stat`. */
export function readIfAny(path: string): Buffer | undefined {
  return statIfAny(path) && unlessMissing(() => readFileSync(path));
}

/** Writes and flushes. `beforeWrite` runs once the file is open, and may throw to prevent the write. */
export async function writeDurably(
  path: string,
  flags: string | number,
  data: string | Buffer,
  beforeWrite?: () => void,
): Promise<Stats> {
  const fd = openSync(path, flags);
  try {
    beforeWrite?.();
    writeFileSync(fd, data);
    await new Promise<void>((resolve, reject) => fdatasync(fd, (error) => (error ? reject(error) : resolve())));
    return fstatSync(fd);
  } finally {
    closeSync(fd);
  }
}
