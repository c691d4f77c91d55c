import { join } from "node:path";
import { hashedKey, isCanonicalKey, sha256 } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { statIfAny } from "./disk.ts";
import { type Metadata, readMetadata } from "./metadata.ts";

export const META_SUFFIX = ".meta.json";

/** The folder, inside the archive, of everything that PicoClaw does not have. */
export const PRIVATE_DIR = ".krill";

export function isMainAlias(key: string): boolean {
  return /^agent:[^:]+:main$/i.test(key);
}

export function mainKeyOf(alias: string): string {
  return hashedKey(alias.toLowerCase());
}

/** PicoClaw's file name for a key, if a file system takes it and it cannot pass for another kind of name. */
export function plainName(key: string): string | undefined {
  if (isCanonicalKey(key)) return key;
  const name = key.replace(/[:/\\]/g, "_");
  const reserved = isCanonicalKey(name.toLowerCase()) || /~[0-9a-f]{32}$|\.meta$/i.test(name);
  const legal = name !== "" && name.isWellFormed() && !/\p{Cc}/u.test(name) && Buffer.byteLength(name) <= 240;
  return legal && !reserved ? name : undefined;
}

function hashedName(key: string): string {
  return `${key.slice(0, 64).replace(/[^\w-]/g, "_")}~${sha256(JSON.stringify(key)).slice(0, 32)}`;
}

/** Keys that compete for one file name share a lock, on a file system that ignores case too. */
export function lockName(key: string): string {
  return sha256((plainName(key) ?? key).toLowerCase()).slice(0, 32);
}

export interface Location {
  jsonlPath: string;
  metaPath: string;
  meta: Metadata | undefined;
}

/**
 * Where a key's files are, or will be. PicoClaw's names are lossy (`tg:42` and `tg_42` have the same one), so a name
 * belongs to the key in its metadata, and any other key gets a name with a hash.
 */
export function locate(dir: string, key: string, log: Logger): Location {
  const at = (name: string): Location => {
    const metaPath = join(dir, name + META_SUFFIX);
    return { jsonlPath: join(dir, `${name}.jsonl`), metaPath, meta: readMetadata(metaPath, log) };
  };
  if (isCanonicalKey(key)) return at(key);

  const [plain, hashed] = [plainName(key), hashedName(key)];
  if (plain === undefined || statIfAny(join(dir, hashed + META_SUFFIX))) return at(hashed);
  const location = at(plain);
  return !location.meta?.key || location.meta.key === key ? location : at(hashed);
}

export function exists({ meta, jsonlPath }: Location): boolean {
  return meta !== undefined || statIfAny(jsonlPath) !== undefined;
}
