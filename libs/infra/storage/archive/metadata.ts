import { z } from "zod";
import { errorText, KrillError, optional, type SessionScope } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { readIfAny } from "./disk.ts";
import { parseJsonFile } from "./json.ts";

export const FORMAT_VERSION = 1;

const whole = z.int().min(0);

export const Scope: z.ZodType<SessionScope> = z.object({
  version: z.literal(1).catch(1),
  agent_id: z.string(),
  channel: z.string().catch(""),
  account: z.string().catch(""),
  dimensions: z.array(z.string()).catch([]),
  values: z.record(z.string(), z.string()).catch({}),
});

/** Where the visible lines start. It holds only while the file has this size and time, and `skip` this value. */
const Bookmark = z.object({ skip: whole, offset: whole, size: whole, mtime_ms: z.number() });
export type Bookmark = z.infer<typeof Bookmark>;

const KrillMetadata = z.looseObject({
  version: whole,
  /** The sequence number of the next message. */
  next_seq: whole.optional(),
  bookmark: Bookmark.optional(),
  extras: z.record(z.string(), z.string()).optional(),
  /** Emptied or replaced on purpose, so never to be filled from an alias. */
  cleared: z.boolean().optional(),
  /** A copy from an alias or a legacy file has begun and not ended. */
  copying: z.boolean().optional(),
});
export type KrillMetadata = z.infer<typeof KrillMetadata>;

/** Loose, so that fields of other PicoClaw builds survive a rewrite. */
const Metadata = z.looseObject({
  key: z.string().catch(""),
  summary: z.string().catch(""),
  skip: z.preprocess((skip) => (typeof skip === "string" ? Number(skip) : skip), whole).catch(0),
  count: whole.catch(0),
  created_at: z.string().catch(""),
  updated_at: z.string().catch(""),
  aliases: optional(z.array(z.string())).catch(undefined),
  scope: optional(Scope).catch(undefined),
  krill: KrillMetadata.optional().catch(undefined),
});
export type Metadata = z.infer<typeof Metadata>;

export function blankMetadata(key: string): Metadata {
  return { key, summary: "", skip: 0, count: 0, created_at: "", updated_at: "" };
}

/** Nothing if the file is missing or corrupt. Without metadata every line is visible, so no message is lost. */
export function readMetadata(path: string, log: Logger): Metadata | undefined {
  const bytes = readIfAny(path);
  if (!bytes) return undefined;
  try {
    return Metadata.parse(parseJsonFile(bytes, path, log));
  } catch (error) {
    log.warn({ path, reason: errorText(error) }, "session metadata is corrupt and is ignored");
    return undefined;
  }
}

export function checkVersion({ krill }: Metadata, path: string): void {
  if (!krill || krill.version <= FORMAT_VERSION) return;
  const message = `${path} has format version ${krill.version}; this Krill reads up to ${FORMAT_VERSION}. Upgrade Krill.`;
  throw new KrillError("session_format_too_new", message);
}
