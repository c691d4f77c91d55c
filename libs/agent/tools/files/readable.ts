// Gives the text of a file or a download, whatever it was saved as.
import { isUtf8 } from "node:buffer";
import { errorText, KrillError, sha256 } from "#core/protocol";
import { inThread } from "../in-thread.ts";
import { encodingOf, textOf, UTF8 } from "./encoding.ts";

export interface Readable {
  /** In UTF-8. */
  text: Buffer;
  /** What the reader should know of how the text was got. Absent for plain UTF-8. */
  note?: string;
  isDocument?: boolean;
}

const DOCUMENTS: Record<string, { format: string; label: string }> = {
  pdf: { format: "pdf", label: "a PDF" },
  docx: { format: "docx", label: "a Word file" },
  docm: { format: "docx", label: "a Word file" },
  xlsx: { format: "xlsx", label: "an Excel file" },
  xlsm: { format: "xlsx", label: "an Excel file" },
};

/** So that paging through a document parses it once. */
const recent = new Map<string, Buffer>();
const MOST_RECENT = 4;

/** A PDF may be all ASCII, and is still no text. */
export function isPdf(bytes: Buffer): boolean {
  return /^(\xef\xbb\xbf)?\s*%PDF-\d/.test(bytes.toString("latin1", 0, 64));
}

/** Throws for what has no text. `name` is for messages, and `declared` is an encoding that someone vouches for. */
export async function readableOf(
  name: string,
  bytes: Buffer,
  signal: AbortSignal,
  declared?: string,
): Promise<Readable> {
  const mayBeDocument = isPdf(bytes) || bytes.toString("latin1", 0, 4) === "PK\x03\x04";
  const encoding = mayBeDocument ? undefined : await encodingOf(bytes, declared);
  if (encoding?.name === UTF8.name) {
    const note = isUtf8(bytes) ? undefined : "some bytes are not UTF-8 and show as \ufffd";
    return { text: bytes.subarray(encoding.markBytes), note };
  }
  if (encoding) {
    const note = `decoded from ${encoding.name}${encoding.guessed ? ", a guess" : ""}`;
    return { text: Buffer.from(textOf(bytes, encoding)), note };
  }

  const type = await typeOf(bytes);
  const document = DOCUMENTS[isPdf(bytes) ? "pdf" : (type?.ext ?? "")];
  if (!document) throw await binaryFile(name, bytes);
  const text = await documentText(document.format, bytes, signal).catch((error: unknown) => {
    const why = /password/i.test(errorText(error)) ? "it is locked with a password" : errorText(error);
    throw new KrillError("unreadable_document", `${name} is ${document.label} that cannot be read: ${why}`);
  });
  return { text, note: `the text of ${document.label}`, isDocument: true };
}

export async function binaryFile(name: string, bytes: Buffer, size = bytes.length): Promise<KrillError> {
  const mime = (await typeOf(bytes))?.mime ?? "of an unknown type";
  const remedy = mime.startsWith("image/")
    ? " Use load_image to see an image."
    : /x-cfb|opendocument/.test(mime)
      ? " If it is an office document, have it saved as .docx, .xlsx or PDF, without a password."
      : "";
  return new KrillError("binary_file", `${name} is binary (${mime}), ${size} bytes, and not text.${remedy}`);
}

async function typeOf(bytes: Buffer): Promise<{ ext: string; mime: string } | undefined> {
  const { fileTypeFromBuffer } = await import("file-type");
  return fileTypeFromBuffer(bytes).catch(() => undefined);
}

async function documentText(format: string, bytes: Buffer, signal: AbortSignal): Promise<Buffer> {
  const key = sha256(bytes);
  const script = new URL("./document-worker.js", import.meta.url);
  const text = recent.get(key) ?? Buffer.from(await inThread(script, { format, bytes: new Uint8Array(bytes) }, signal));
  recent.set(key, text);
  for (const old of [...recent.keys()].slice(0, -MOST_RECENT)) recent.delete(old);
  return text;
}
