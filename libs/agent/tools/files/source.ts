import type { FileHandle } from "node:fs/promises";
import { KrillError } from "#core/protocol";
import { characterStart } from "../secrets.ts";
import { encodingOf, UTF8 } from "./encoding.ts";
import { binaryFile, isPdf, readableOf } from "./readable.ts";

/** A file of up to this size is held in memory to be converted or edited. */
export const MAX_WHOLE_BYTES = 32 * 1024 * 1024;
const HEAD_BYTES = 256 * 1024;

/** A file's text as UTF-8, to be read in pages. */
export interface Source {
  size: number;
  note?: string;
  read(offset: number, length: number): Promise<Buffer>;
}

export async function sourceOf(
  file: FileHandle,
  { path, size, encoding, signal }: { path: string; size: number; encoding?: string; signal: AbortSignal },
): Promise<Source> {
  if (size <= MAX_WHOLE_BYTES) {
    const { text, note } = await readableOf(path, await file.readFile(), signal, encoding);
    // Old Macs, and Excel on new ones, end a line with a carriage return alone.
    const lines = text.includes(10) || !text.includes(13) ? text : Buffer.from(text.toString().replaceAll("\r", "\n"));
    return { size: lines.length, note, read: async (offset, length) => lines.subarray(offset, offset + length) };
  }

  const head = await headOf(file, { size });
  const found = await encodingOf(head, encoding);
  if (found?.name === UTF8.name && !isPdf(head))
    return { size, read: (offset, length) => readAt(file, offset, length) };
  if (!found && !isPdf(head)) throw await binaryFile(path, head, size);
  throw new KrillError("file_error", `${path} is over 32 MB and not UTF-8 text. Convert or split it first`);
}

/** Enough of a file to tell its encoding and its line ends. */
export async function headOf(file: FileHandle, { size }: { size: number }): Promise<Buffer> {
  const head = await readAt(file, 0, Math.min(size, HEAD_BYTES + 1));
  return head.length > HEAD_BYTES ? head.subarray(0, characterStart(head, HEAD_BYTES)) : head;
}

async function readAt(file: FileHandle, offset: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, offset);
  return buffer.subarray(0, bytesRead);
}
