// A path can be swapped for a link between its check and its use. So each function here takes a path that was
// checked with its links resolved, opens it, and then asks the kernel whether that is what was opened.
import { randomBytes } from "node:crypto";
import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lstatSync,
  openSync,
  readlinkSync,
  realpathSync,
  type Stats,
} from "node:fs";
import { type FileHandle, lstat, mkdir, open, rename, rm } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { errorCode, KrillError } from "#core/protocol";

const {
  O_APPEND,
  O_CREAT,
  O_EXCL,
  O_RDONLY,
  O_WRONLY,
  O_DIRECTORY = 0,
  O_DSYNC = 0,
  O_NOFOLLOW = 0,
  O_NONBLOCK = 0,
  O_NOCTTY = 0,
} = constants;

/** Without `O_NONBLOCK`, opening a FIFO waits for its other end for ever. */
const CAUTIOUS = O_NOFOLLOW | O_NONBLOCK | O_NOCTTY;
const HAS_PROC = existsSync("/proc/self/fd");

export async function withFile<T>(real: string, use: (file: FileHandle, stats: Stats) => Promise<T>): Promise<T> {
  const file = await open(real, O_RDONLY | CAUTIOUS);
  try {
    confirm(file.fd, real);
    return await use(file, requireRegular(fstatSync(file.fd)));
  } finally {
    closeBehind(file);
  }
}

/** `use` gets a path that keeps leading to this very folder, whatever happens to its name meanwhile. */
export async function withFolder<T>(real: string, use: (pinned: string) => Promise<T>): Promise<T> {
  // Resolving the path has just read this folder, so it is quicker to open than a trip to the thread pool.
  const fd = openSync(real, O_RDONLY | O_DIRECTORY | CAUTIOUS);
  try {
    confirm(fd, real);
    return await use(HAS_PROC ? `/proc/self/fd/${fd}` : real);
  } finally {
    closeSync(fd);
  }
}

/** Makes a folder and its parents, each inside a pinned one. */
export async function makeFolder(real: string): Promise<void> {
  if (existsSync(real)) return;
  await inParent(real, (path) => mkdir(path).catch((error) => errorCode(error) === "EEXIST" || Promise.reject(error)));
}

export function createFile(real: string, content: string | Buffer): Promise<void> {
  return inParent(real, (path) => write(path, O_EXCL, content));
}

export function appendToFile(real: string, content: string | Buffer): Promise<void> {
  return inParent(real, (path) => write(path, O_APPEND, content));
}

/** By rename, so that a crash leaves the old content or the new and never a part. */
export function replaceFile(real: string, content: string | Buffer): Promise<void> {
  return inParent(real, async (path) => {
    const old = await lstat(path).catch(() => undefined);
    const mode = old && requireRegular(old).mode & 0o777;
    const draft = join(dirname(path), `.krill-${randomBytes(8).toString("hex")}.tmp`);
    try {
      await write(draft, O_EXCL, content, mode);
      await rename(draft, path);
    } catch (error) {
      await rm(draft, { force: true });
      throw error;
    }
  });
}

async function inParent(real: string, use: (path: string) => Promise<unknown>): Promise<void> {
  await makeFolder(dirname(real));
  await withFolder(dirname(real), (parent) => use(join(parent, basename(real))));
}

async function write(path: string, flag: number, content: string | Buffer, mode?: number): Promise<void> {
  const file = await open(path, O_WRONLY | O_CREAT | O_DSYNC | CAUTIOUS | flag, mode);
  try {
    requireRegular(fstatSync(file.fd));
    if (mode !== undefined) await file.chmod(mode);
    await file.writeFile(content);
  } finally {
    closeBehind(file);
  }
}

/** What was written is on the disk by now, so nobody need wait for this. */
function closeBehind(file: FileHandle): void {
  file.close().catch(() => {});
}

function confirm(fd: number, real: string): void {
  if (HAS_PROC ? isAt(readlinkSync(`/proc/self/fd/${fd}`), real) : isSameFile(fd, real)) return;
  throw new KrillError("access_denied", "access denied: the path changed while it was being opened");
}

/** A file that another writer has just replaced is still the one that was checked. */
function isAt(opened: string, real: string): boolean {
  return opened === real || opened === `${real} (deleted)`;
}

/** The best that can be done without /proc. It narrows the race and does not close it. */
function isSameFile(fd: number, real: string): boolean {
  const [opened, named] = [fstatSync(fd), lstatSync(real)];
  return realpathSync.native(real) === real && opened.dev === named.dev && opened.ino === named.ino;
}

function requireRegular(stats: Stats): Stats {
  if (stats.isFile()) return stats;
  throw new KrillError(stats.isDirectory() ? "EISDIR" : "ENXIO", "not a regular file");
}
