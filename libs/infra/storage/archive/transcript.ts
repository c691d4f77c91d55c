import { isUtf8 } from "node:buffer";
import { closeSync, fstatSync, openSync, read, readSync } from "node:fs";
import { promisify } from "node:util";
import { type ChatMessage, decodeText, detectEncoding, errorText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { statIfAny, unlessMissing } from "./disk.ts";
import { decodeLine, isBareThought } from "./lines.ts";
import type { Bookmark, Metadata } from "./metadata.ts";

/** The start of a line: how many non-empty lines and how many bytes come before it. */
export interface Position {
  line: number;
  offset: number;
}

export interface Entry extends Position {
  message: ChatMessage;
  seq: number | undefined;
}

/** The visible part of a JSONL file. */
export interface Transcript {
  entries: Entry[];
  start: Position;
  end: Position;
  /** The last line has no line feed. */
  torn: boolean;
  /** Absent if there is no file. */
  file?: { size: number; mtimeMs: number };
  /** The metadata's bookmark held, so the file is as Krill last left it. */
  bookmarked: boolean;
  /** The whole file as UTF-8 with line feeds, if on disk it is not. Offsets then refer to this. */
  transcoded?: Buffer;
}

const ORIGIN: Position = { line: 0, offset: 0 };
export const NO_TRANSCRIPT: Transcript = { entries: [], start: ORIGIN, end: ORIGIN, torn: false, bookmarked: false };

const [LF, CR] = [0x0a, 0x0d];
const BOM = Buffer.from("\uFEFF");
const CHUNK = 256 * 1024;

type ReadAt = (offset: number, length: number) => Promise<Buffer>;

/** With a bookmark that holds, the cost depends on the visible lines alone. */
export async function readTranscript(path: string, meta: Metadata, log: Logger): Promise<Transcript> {
  const fd = statIfAny(path) && unlessMissing(() => openSync(path, "r"));
  if (fd === undefined) return NO_TRANSCRIPT;
  try {
    const file = fstatSync(fd);
    const bookmark = meta.krill?.bookmark;
    if (bookmark && holds(bookmark, meta.skip, file)) {
      const start = { line: bookmark.skip, offset: bookmark.offset };
      // One byte early, to see how the file ends even when no line is visible.
      const lead = Math.min(1, start.offset);
      const bytes = await readRange(fd, start.offset - lead, file.size - start.offset + lead);
      // Whatever is corrupt here was reported when the bookmark was made.
      return { ...parseLines(bytes.subarray(lead), start, () => {}), torn: isTorn(bytes), file, bookmarked: true };
    }

    const head = await readRange(fd, 0, Math.min(file.size, CHUNK));
    const transcoded = isPlain(head) ? undefined : transcode(await readRange(fd, 0, file.size));
    const size = transcoded?.length ?? file.size;
    const readAt: ReadAt = async (offset, length) =>
      transcoded?.subarray(offset, offset + length) ?? readRange(fd, offset, Math.min(length, size - offset));

    const hasBom = !transcoded && head.subarray(0, BOM.length).equals(BOM);
    const start = await skipLines(readAt, hasBom ? BOM.length : 0, meta.skip);
    const lines = parseLines(await readAt(start.offset, size), start, (entry, reason) =>
      log.warn({ path, line: entry.line + 1, offset: entry.offset, reason }, "damaged line in a session file"),
    );
    return { ...lines, torn: isTorn(await readAt(Math.max(0, size - 1), 1)), file, bookmarked: false, transcoded };
  } finally {
    closeSync(fd);
  }
}

function holds(bookmark: Bookmark, skip: number, file: { size: number; mtimeMs: number }): boolean {
  const unchanged = bookmark.size === file.size && bookmark.mtime_ms === file.mtimeMs;
  return unchanged && bookmark.skip === skip && bookmark.offset <= file.size;
}

function isPlain(head: Buffer): boolean {
  return detectEncoding(head) === "utf-8" && (head.includes(LF) || !head.includes("}\r{"));
}

function transcode(bytes: Buffer): Buffer {
  return Buffer.from(decodeText(bytes).replace(/\r\n?/g, "\n"));
}

function isTorn(tail: Buffer): boolean {
  return tail.length > 0 && tail.at(-1) !== LF;
}

const readAsync = promisify(read);

async function readRange(fd: number, offset: number, length: number): Promise<Buffer> {
  const buffer = Buffer.allocUnsafe(length);
  let filled = 0;
  while (filled < length) {
    const range = [filled, length - filled, offset + filled] as const;
    const got = length < CHUNK ? readSync(fd, buffer, ...range) : (await readAsync(fd, buffer, ...range)).bytesRead;
    if (got === 0) break;
    filled += got;
  }
  return buffer.subarray(0, filled);
}

/** The position after `skip` non-empty lines, or the end of a file that has fewer. */
async function skipLines(readAt: ReadAt, from: number, skip: number): Promise<Position> {
  let [line, offset, hasText] = [0, from, false];
  while (line < skip) {
    const chunk = await readAt(offset, CHUNK);
    if (chunk.length === 0) return { line: line + Number(hasText), offset };
    let at = 0;
    while (at < chunk.length && line < skip) {
      const feed = chunk.indexOf(LF, at);
      const stop = feed < 0 ? chunk.length : feed;
      hasText ||= !isEmptyLine(chunk, at, stop);
      if (feed >= 0) [line, hasText] = [line + Number(hasText), false];
      at = Math.min(stop + 1, chunk.length);
    }
    offset += at;
  }
  return { line, offset };
}

function isEmptyLine(bytes: Buffer, start: number, stop: number): boolean {
  return stop === start || (stop === start + 1 && bytes[start] === CR);
}

/** Splits on line feeds only: U+2028 and its kin are ordinary characters inside a JSON string. */
function parseLines(
  bytes: Buffer,
  start: Position,
  report: (at: Position, reason: string) => void,
): Pick<Transcript, "entries" | "start" | "end"> {
  const entries: Entry[] = [];
  let line = start.line;
  for (let at = 0, stop = 0; at < bytes.length; at = stop + 1) {
    const feed = bytes.indexOf(LF, at);
    stop = feed < 0 ? bytes.length : feed;
    if (isEmptyLine(bytes, at, stop)) continue;

    const position = { line: line++, offset: start.offset + at };
    const text = bytes.toString("utf8", at, stop).trim();
    if (!text) continue;
    try {
      const decoded = decodeLine(text);
      if (!isBareThought(decoded.message)) entries.push({ ...position, ...decoded });
      if (!isUtf8(bytes.subarray(at, stop))) report(position, "not UTF-8; some characters are replaced");
    } catch (error) {
      report(position, `${errorText(error)}; the line is skipped`);
    }
  }
  return { entries, start, end: { line, offset: start.offset + bytes.length } };
}
