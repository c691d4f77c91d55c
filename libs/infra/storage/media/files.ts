import { z } from "zod";

export const MediaMeta = z.object({
  filename: z.string(),
  contentType: z.string(),
  size: z.number(),
  owner: z.string(),
  holder: z.string().optional(),
});
export type MediaMeta = z.infer<typeof MediaMeta>;

export interface ByteRange {
  offset: number;
  length: number;
}

/** Where media files are kept, by id: in the home, or in a bucket. A file appears whole or not at all. */
export interface MediaFiles {
  write(id: string, meta: MediaMeta, bytes: Uint8Array): Promise<void>;
  meta(id: string): Promise<MediaMeta | undefined>;
  /** Counts as a use, which keeps the file from the sweeper. The range lies within the file. */
  read(id: string, meta: MediaMeta, range: ByteRange): Promise<Buffer | undefined>;
  delete(id: string): Promise<void>;
  /** When each file was last used, by id. Those that a crash left half written are among them. */
  lastUses(): Promise<Map<string, number>>;
}
