import { parseStored, RecentMap } from "#core/protocol";
import { type ByteRange, type MediaFiles, MediaMeta } from "../media/files.ts";
import { type Bucket, isBucketFailure, type StoredObject } from "./bucket.ts";

const OUR_OBJECT = /^media\/([0-9a-f]{32})(\.json)?$/;
/** Each model call asks after every file of its history. A description never changes, but the file may be deleted. */
const TRUSTED_MS = 30_000;

/** Each file is two objects. Its description is written second, and written again to say when the file was last used. */
export class BucketMedia implements MediaFiles {
  readonly #known = new RecentMap<string, { description: StoredObject | undefined; askedMs: number }>(4096);

  /** A use is recorded at most once in `useGapMs`. */
  constructor(
    private readonly bucket: Bucket,
    private readonly useGapMs: number,
  ) {}

  async write(id: string, meta: MediaMeta, bytes: Uint8Array): Promise<void> {
    await this.bucket.put(`media/${id}`, Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
    await this.bucket.put(`media/${id}.json`, JSON.stringify({ version: 1, ...meta }));
    this.#known.delete(id);
  }

  async meta(id: string): Promise<MediaMeta | undefined> {
    const description = await this.#description(id);
    if (!description) return undefined;
    const { filename, contentType, size, owner, holder } = parseStored(
      MediaMeta,
      String(description.body),
      `media/${id}.json`,
    );
    return { filename, contentType, size, owner, holder };
  }

  async read(id: string, { size }: MediaMeta, range: ByteRange): Promise<Buffer | undefined> {
    const description = await this.#description(id);
    if (!description) return undefined;
    if (Date.now() - description.modifiedMs > this.useGapMs) {
      description.modifiedMs = Date.now();
      // Conditional, so that it cannot bring back a file that was deleted meanwhile.
      await this.bucket.putIf(`media/${id}.json`, description.body, description.etag);
    }
    if (range.length === 0) return Buffer.alloc(0);
    return (await this.bucket.get(`media/${id}`, range.length < size ? range : undefined))?.body;
  }

  async delete(id: string): Promise<void> {
    await this.bucket.delete(`media/${id}`);
    await this.bucket.delete(`media/${id}.json`);
    this.#known.delete(id);
  }

  /** Gives the latest time that each may have been used. */
  async lastUses(): Promise<Map<string, number>> {
    const uses = new Map<string, number>();
    for await (const { key, modifiedMs } of this.bucket.list("media/")) {
      const id = OUR_OBJECT.exec(key)?.[1];
      if (id) uses.set(id, Math.max(modifiedMs + this.useGapMs, uses.get(id) ?? 0));
    }
    return uses;
  }

  async #description(id: string): Promise<StoredObject | undefined> {
    const known = this.#known.get(id);
    if (known && Date.now() - known.askedMs < TRUSTED_MS) return known.description;
    try {
      const description = await this.bucket.get(`media/${id}.json`);
      this.#known.set(id, { description, askedMs: Date.now() });
      return description;
    } catch (error) {
      if (known && isBucketFailure(error)) return known.description;
      throw error;
    }
  }
}
