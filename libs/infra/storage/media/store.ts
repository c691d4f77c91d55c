import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { isPublic, type Settings } from "#core/config";
import { KrillError, type MediaOwner, mediaPrefix, timerMs } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { type Bucket, bucketOf } from "../bucket/bucket.ts";
import { BucketMedia } from "../bucket/bucket-media.ts";
import type { ByteRange, MediaFiles, MediaMeta } from "./files.ts";
import { HomeMedia } from "./home-media.ts";
import { identify, kindOf, type MediaInfo, storedName } from "./info.ts";

const REF = /^media:\/\/([0-9a-f]{32})$/;

interface Labels extends MediaOwner {
  filename?: string;
  contentType?: string;
}

export function bucketMedia({ config }: Settings, bucket: Bucket): MediaFiles {
  return new BucketMedia(bucket, (config.tools.media_cleanup.max_age_minutes * 60_000) / 10);
}

/** Returns false if there is no such file. */
export async function copyMedia(id: string, from: MediaFiles, to: MediaFiles): Promise<boolean> {
  const meta = await from.meta(id);
  const bytes = meta && (await from.read(id, meta, { offset: 0, length: meta.size }));
  if (bytes) await to.write(id, meta, bytes);
  return bytes !== undefined;
}

/** Files that services hand to each other by reference. They are in `<home>/media`, or in the bucket. */
export class MediaStore {
  /** Where tools find the files. A worker with no shared disk learns it from the executors. */
  dir: string;
  readonly maxSize: number;
  readonly #files: MediaFiles;

  constructor(private readonly settings: Settings) {
    const bucket = bucketOf(settings);
    this.dir = join(settings.home, "media");
    this.maxSize = settings.config.agents.defaults.max_media_size;
    this.#files = bucket ? bucketMedia(settings, bucket) : new HomeMedia(this.dir);
  }

  async put({ bytes, owner, holder, ...labels }: Labels & { bytes: Uint8Array }): Promise<MediaInfo> {
    this.checkSize(bytes.length);
    const meta: MediaMeta = { ...(await identify(bytes, labels)), size: bytes.length, owner, holder };
    const id = ((holder ? mediaPrefix(holder) : "") + randomBytes(16).toString("hex")).slice(0, 32);
    await this.#files.write(id, meta, bytes);
    return this.#describe(id, meta);
  }

  async putDataUrl(url: string, owner: MediaOwner): Promise<MediaInfo> {
    const [header, contentType] = /^data:([^,]{0,200});base64,/i.exec(url) ?? [];
    const data = header && url.slice(header.length).replace(/\s/g, "");
    if (!data || /[^\w+/=-]/.test(data)) {
      throw new KrillError("invalid_media", "Media must be a media:// reference or data:<type>;base64,<data>.");
    }
    this.checkSize(Buffer.byteLength(data, "base64"));
    const filename = /;(?:file)?name=([^;]+)/i.exec(contentType ?? "")?.[1];
    return this.put({ bytes: Buffer.from(data, "base64"), contentType, filename, ...owner });
  }

  async info(ref: string): Promise<MediaInfo | undefined> {
    const id = REF.exec(ref)?.[1];
    const meta = id && (await this.#files.meta(id));
    return meta ? this.#describe(id, meta) : undefined;
  }

  async read(ref: string, range?: ByteRange): Promise<Buffer> {
    return this.#read(await this.#require(ref), range);
  }

  /** Does nothing if there is no such file. Executors drop their copies of it within a minute. */
  async delete(ref: string): Promise<void> {
    const id = REF.exec(ref)?.[1];
    if (id) await this.#files.delete(id);
  }

  async deleteAllOf(holder: string): Promise<void> {
    for (const id of (await this.#files.lastUses()).keys()) {
      if (id.startsWith(mediaPrefix(holder))) await this.#files.delete(id);
    }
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
    for (const [id, usedMs] of await this.#files.lastUses()) {
      if (usedMs > oldest) continue;
      await this.#files.delete(id);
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

  async #read(info: MediaInfo, { offset, length } = { offset: 0, length: info.size }): Promise<Buffer> {
    const range = { offset, length: Math.max(0, Math.min(length, info.size - offset)) };
    const bytes = await this.#files.read(info.ref.slice("media://".length), info, range);
    return bytes ?? Promise.reject(notFound(info.ref));
  }

  #describe(id: string, meta: MediaMeta): MediaInfo {
    const path = join(isPublic(this.settings.config) ? "/media" : this.dir, id, storedName(meta.filename));
    return { ref: `media://${id}`, path, kind: kindOf(meta.contentType), ...meta };
  }
}

function notFound(ref: string): KrillError {
  const why = "It may have expired (tools.media_cleanup.max_age_minutes); send the file again.";
  return new KrillError("media_not_found", `There is no media file ${ref.slice(0, 80)}. ${why}`);
}
