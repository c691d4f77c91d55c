import { randomBytes } from "node:crypto";
import { mkdir, open, readdir, readFile, rename, rm, stat, utimes, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { z } from "zod";
import type { Settings } from "#core/config";
import { KrillError, timerMs } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { ignoreMissing } from "../archive/disk.ts";
import { identify, kindOf, type MediaInfo, storedName } from "./info.ts";

const REF = /^media:\/\/([0-9a-f]{32})$/;
const OUR_FOLDER = /^[0-9a-f]{32}(\.part)?$/;
const META_FILE = ".meta.json";

const Meta = z.object({ filename: z.string(), contentType: z.string(), size: z.number(), owner: z.string() });
type Meta = z.infer<typeof Meta>;

interface Labels {
  filename?: string;
  contentType?: string;
  owner: string;
}

/**
 * Files that services hand to each other by reference. Each has a folder, `<home>/media/<id>`, which appears
 * whole by one rename and whose modification time says when the file was last used.
 */
export class MediaStore {
  readonly dir: string;
  readonly maxSize: number;

  constructor(private readonly settings: Settings) {
    this.dir = join(settings.home, "media");
    this.maxSize = settings.config.agents.defaults.max_media_size;
  }

  async put({ bytes, owner, ...labels }: Labels & { bytes: Uint8Array }): Promise<MediaInfo> {
    this.checkSize(bytes.length);
    const meta: Meta = { ...(await identify(bytes, labels)), size: bytes.length, owner };
    const id = randomBytes(16).toString("hex");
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
    return this.#describe(id, meta);
  }

  async putDataUrl(url: string, owner: string): Promise<MediaInfo> {
    const [header, contentType] = /^data:([^,]{0,200});base64,/i.exec(url) ?? [];
    const data = header && url.slice(header.length).replace(/\s/g, "");
    if (!data || /[^\w+/=-]/.test(data)) {
      throw new KrillError("invalid_media", "Media must be a media:// reference or data:<type>;base64,<data>.");
    }
    this.checkSize(Buffer.byteLength(data, "base64"));
    const filename = /;(?:file)?name=([^;]+)/i.exec(contentType ?? "")?.[1];
    return this.put({ bytes: Buffer.from(data, "base64"), contentType, filename, owner });
  }

  /** Copies a file in. The caller vouches for the path. */
  async putFile(path: string, labels: Labels): Promise<MediaInfo> {
    const stats = await stat(path).catch(() => undefined);
    if (!stats?.isFile()) throw new KrillError("invalid_media", `${path} is not a file. Give the path of one.`);
    this.checkSize(stats.size);
    return this.put({ ...labels, filename: labels.filename || basename(path), bytes: await readFile(path) });
  }

  async info(ref: string): Promise<MediaInfo | undefined> {
    const id = REF.exec(ref)?.[1];
    const text = id && (await readFile(join(this.dir, id, META_FILE), "utf8").catch(ignoreMissing));
    return id && text ? this.#describe(id, Meta.parse(JSON.parse(text))) : undefined;
  }

  async read(ref: string, range?: { offset: number; length: number }): Promise<Buffer> {
    return this.#read(await this.#require(ref), range);
  }

  async dataUrl(ref: string): Promise<string> {
    const info = await this.#require(ref);
    return `data:${info.contentType};base64,${(await this.#read(info)).toString("base64")}`;
  }

  checkSize(size: number): void {
    if (size <= this.maxSize) return;
    const remedy = "Send a smaller file, or raise agents.defaults.max_media_size.";
    throw new KrillError(
      "media_too_large",
      `The file is too large: ${size} bytes, of ${this.maxSize} allowed. ${remedy}`,
    );
  }

  /** Deletes the files that nobody has read for `max_age_minutes`, and says how many. Safe to run in every service. */
  async sweep(): Promise<number> {
    const oldest = Date.now() - this.settings.config.tools.media_cleanup.max_age_minutes * 60_000;
    let deleted = 0;
    for (const name of (await readdir(this.dir).catch(ignoreMissing)) ?? []) {
      const folder = join(this.dir, name);
      const stats = OUR_FOLDER.test(name) ? await stat(folder).catch(ignoreMissing) : undefined;
      if (!stats || stats.mtimeMs > oldest) continue;
      await rm(folder, { recursive: true, force: true });
      deleted++;
    }
    return deleted;
  }

  /** Returns the function that stops it. */
  startSweeper(log: Logger): () => void {
    const { enabled, interval_minutes } = this.settings.config.tools.media_cleanup;
    if (!enabled) return () => {};
    const sweep = (): Promise<void> =>
      this.sweep().then(
        (deleted) => log.debug({ deleted }, "swept old media"),
        (err: unknown) => log.warn({ err }, "could not sweep old media"),
      );
    const timer = setInterval(sweep, timerMs(interval_minutes * 60_000)).unref();
    return () => clearInterval(timer);
  }

  async #require(ref: string): Promise<MediaInfo> {
    return (await this.info(ref)) ?? Promise.reject(notFound(ref));
  }

  async #read({ ref, path, size }: MediaInfo, { offset, length } = { offset: 0, length: size }): Promise<Buffer> {
    const file = await open(path).catch(ignoreMissing);
    if (!file) throw notFound(ref);
    try {
      const now = new Date();
      await utimes(join(path, ".."), now, now).catch(ignoreMissing);
      const buffer = Buffer.alloc(Math.max(0, Math.min(length, size - offset)));
      const { bytesRead } = await file.read(buffer, 0, buffer.length, offset);
      return buffer.subarray(0, bytesRead);
    } finally {
      await file.close();
    }
  }

  #describe(id: string, meta: Meta): MediaInfo {
    const path = join(this.dir, id, storedName(meta.filename));
    return { ref: `media://${id}`, path, kind: kindOf(meta.contentType), ...meta };
  }
}

function notFound(ref: string): KrillError {
  const why = "It may have expired (tools.media_cleanup.max_age_minutes); send the file again.";
  return new KrillError("media_not_found", `There is no media file ${ref.slice(0, 80)}. ${why}`);
}

async function syncFolder(path: string): Promise<void> {
  if (process.platform === "win32") return;
  const folder = await open(path);
  await folder.sync().finally(() => folder.close());
}
