import { mkdir, open, readdir, readFile, rename, rm, stat, utimes, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { ignoreMissing } from "../archive/disk.ts";
import { type ByteRange, type MediaFiles, MediaMeta } from "./files.ts";
import { storedName } from "./info.ts";

const OUR_FOLDER = /^([0-9a-f]{32})(\.part)?$/;
const META_FILE = ".meta.json";

/** Each file has a folder, which appears whole by one rename and whose time says when the file was last used. */
export class HomeMedia implements MediaFiles {
  constructor(readonly dir: string) {}

  async write(id: string, meta: MediaMeta, bytes: Uint8Array): Promise<void> {
    const draft = join(this.dir, `${id}.part`);
    await mkdir(draft, { recursive: true });
    try {
      await writeFile(join(draft, storedName(meta.filename)), bytes, { flush: true });
      await writeFile(join(draft, META_FILE), JSON.stringify(meta), { flush: true });
      await syncFolder(draft);
      await rename(draft, join(this.dir, id));
    } catch (error) {
      await rm(draft, { recursive: true, force: true });
      throw error;
    }
    await syncFolder(this.dir);
  }

  async meta(id: string): Promise<MediaMeta | undefined> {
    const text = await readFile(join(this.dir, id, META_FILE), "utf8").catch(ignoreMissing);
    return text ? MediaMeta.parse(JSON.parse(text)) : undefined;
  }

  async read(id: string, { filename }: MediaMeta, { offset, length }: ByteRange): Promise<Buffer | undefined> {
    const file = await open(join(this.dir, id, storedName(filename))).catch(ignoreMissing);
    if (!file) return undefined;
    try {
      const now = new Date();
      await utimes(join(this.dir, id), now, now).catch(ignoreMissing);
      const buffer = Buffer.alloc(length);
      const { bytesRead } = await file.read(buffer, 0, length, offset);
      return buffer.subarray(0, bytesRead);
    } finally {
      await file.close();
    }
  }

  async delete(id: string): Promise<void> {
    for (const name of [id, `${id}.part`]) await rm(join(this.dir, name), { recursive: true, force: true });
  }

  async lastUses(): Promise<Map<string, number>> {
    const uses = new Map<string, number>();
    for (const name of (await readdir(this.dir).catch(ignoreMissing)) ?? []) {
      const id = OUR_FOLDER.exec(name)?.[1];
      const stats = id && (await stat(join(this.dir, name)).catch(ignoreMissing));
      if (stats) uses.set(id, Math.max(stats.mtimeMs, uses.get(id) ?? 0));
    }
    return uses;
  }
}

async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return;
  const folder = await open(path);
  await folder.sync().finally(() => folder.close());
}
