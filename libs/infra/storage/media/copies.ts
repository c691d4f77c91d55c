import { join } from "node:path";
import type { Settings } from "#core/config";
import { statIfAny, writeDurably } from "../archive/disk.ts";
import type { Bucket } from "../bucket/bucket.ts";
import type { MediaFiles } from "./files.ts";
import { HomeMedia } from "./home-media.ts";
import { bucketMedia, copyMedia } from "./store.ts";

const NAMED = /\bmedia[/\\]+([0-9a-f]{32})/g;
const MOST_PER_CALL = 64;
/** Tells a copy from a file that the home held before there was a bucket. */
const COPY_MARKER = ".copy";
const UNUSED_MS = 24 * 3600_000;

/** An executor's copies of the bucket's media files, at the paths that the model was told. */
export class MediaCopies {
  readonly #home: HomeMedia;
  readonly #fetching = new Map<string, Promise<void>>();

  constructor(
    private readonly settings: Settings,
    private readonly bucket: Bucket,
  ) {
    this.#home = new HomeMedia(join(settings.home, "media"));
  }

  /** Brings each file whose path `text` holds to this disk. One that does not exist is left for the tool to report. */
  async fetchNamed(text: string): Promise<void> {
    const ids = new Set([...text.matchAll(NAMED)].flatMap(([, id]) => id ?? []));
    for (const id of [...ids].slice(0, MOST_PER_CALL)) {
      const fetching = this.#fetching.get(id) ?? this.#fetch(id).finally(() => this.#fetching.delete(id));
      this.#fetching.set(id, fetching);
      await fetching;
    }
  }

  /** Removes the copies of files that were deleted, and those that no tool has named for a day. */
  async prune(): Promise<void> {
    const originals = this.#originals();
    for (const [id, usedMs] of await this.#home.lastUses()) {
      if (!statIfAny(this.#marker(id))) continue;
      if (usedMs < Date.now() - UNUSED_MS || !(await originals.meta(id))) await this.#home.delete(id);
    }
  }

  async #fetch(id: string): Promise<void> {
    const meta = await this.#home.meta(id);
    if (meta) return void (await this.#home.read(id, meta, { offset: 0, length: 0 }));
    const copied = await copyMedia(id, this.#originals(), this.#home).catch(async (error: unknown) => {
      // Executors may share this folder, and another may have been first.
      if (!(await this.#home.meta(id))) throw error;
    });
    if (copied) await writeDurably(this.#marker(id), "w", "");
  }

  /** A new one each time, which remembers nothing. */
  #originals(): MediaFiles {
    return bucketMedia(this.settings, this.bucket);
  }

  #marker(id: string): string {
    return join(this.#home.dir, id, COPY_MARKER);
  }
}
