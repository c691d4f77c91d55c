import { randomUUID } from "node:crypto";
import { link, mkdir, readdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Settings } from "#core/config";
import { errorCode, KrillError } from "#core/protocol";
import { isMissing, readIfAny } from "./archive/disk.ts";
import { type Bucket, bucketOf } from "./bucket/bucket.ts";

/**
 * Small texts that must outlive Redis. A name is a path such as `schedules/1f3a.json`, of lower-case letters, digits
 * and `._-`: hash what a user chose. A reader sees a record whole or not at all.
 */
export interface Records {
  /** The home or the bucket, for messages. */
  readonly location: string;
  read(name: string): Promise<string | undefined>;
  /** Writes the record unless it exists, and returns what it then holds. Of several callers, all get the same. */
  create(name: string, text: string): Promise<string>;
  write(name: string, text: string): Promise<void>;
  /** The full names of the records under a folder, or of all, sorted. */
  list(folder?: string): Promise<string[]>;
  delete(name: string): Promise<void>;
}

const FOLDER = "records";
/** These hold tokens, and are for their owner alone. */
const LOGINS = "mcp/";
const NAME = /^[a-z0-9_-][a-z0-9._-]{0,127}(\/[a-z0-9_-][a-z0-9._-]{0,127})*$/;

export function openRecords(settings: Pick<Settings, "home" | "storageUrl">): Records {
  const bucket = bucketOf(settings);
  return bucket ? new BucketRecords(bucket) : new HomeRecords(settings.home);
}

function pathOf(name?: string): string {
  if (name === undefined) return FOLDER;
  if (NAME.test(name)) return `${FOLDER}/${name}`;
  throw new KrillError("invalid_record_name", `"${name}" cannot name a record. Use a-z, 0-9, ".", "_", "-" and "/".`);
}

class HomeRecords implements Records {
  constructor(readonly location: string) {}

  async read(name: string): Promise<string | undefined> {
    return readIfAny(join(this.location, pathOf(name)))?.toString();
  }

  async create(name: string, text: string): Promise<string> {
    const present = await this.read(name);
    if (present !== undefined) return present;
    // Unlike a rename, a link fails if the name is taken.
    await this.#publish(name, text, link).catch((error: unknown) => {
      if (errorCode(error) !== "EEXIST") throw error;
    });
    return (await this.read(name)) ?? text;
  }

  write(name: string, text: string): Promise<void> {
    return this.#publish(name, text, rename);
  }

  async list(folder?: string): Promise<string[]> {
    const entries = await readdir(join(this.location, pathOf(folder)), { withFileTypes: true }).catch((error) => {
      if (!isMissing(error)) throw error;
      return [];
    });
    const names = entries.map((entry) => {
      const name = folder ? `${folder}/${entry.name}` : entry.name;
      if (!NAME.test(name)) return [];
      return entry.isDirectory() ? this.list(name) : [name];
    });
    return (await Promise.all(names)).flat().sort();
  }

  async delete(name: string): Promise<void> {
    await rm(join(this.location, pathOf(name)), { force: true });
  }

  async #publish(name: string, text: string, place: (draft: string, path: string) => Promise<void>): Promise<void> {
    const path = join(this.location, pathOf(name));
    const draft = join(dirname(path), `.${randomUUID()}`);
    await mkdir(dirname(path), { recursive: true });
    try {
      await writeFile(draft, text, { flush: true, mode: name.startsWith(LOGINS) ? 0o600 : undefined });
      await place(draft, path);
    } finally {
      await rm(draft, { force: true });
    }
  }
}

class BucketRecords implements Records {
  readonly location: string;

  constructor(private readonly bucket: Bucket) {
    this.location = bucket.url;
  }

  async read(name: string): Promise<string | undefined> {
    return (await this.bucket.get(pathOf(name)))?.body.toString();
  }

  async create(name: string, text: string): Promise<string> {
    for (;;) {
      const present = await this.read(name);
      if (present !== undefined) return present;
      if (await this.bucket.putIf(pathOf(name), text, undefined)) return text;
    }
  }

  async write(name: string, text: string): Promise<void> {
    await this.bucket.put(pathOf(name), text);
  }

  async list(folder?: string): Promise<string[]> {
    return (await this.bucket.keys(`${pathOf(folder)}/`)).map((key) => key.slice(FOLDER.length + 1)).sort();
  }

  async delete(name: string): Promise<void> {
    await this.bucket.delete(pathOf(name));
  }
}
