import { isUtf8 } from "node:buffer";
import { errorCode } from "#core/protocol";
import { type Readable, readableOf } from "../files/readable.ts";
import { inThread } from "../in-thread.ts";
import type { Page } from "./download.ts";

interface Extracted {
  extractor: "json" | "text" | "markdown" | "document" | "raw";
  text: string;
}

export async function extract(page: Page, format: string, signal: AbortSignal): Promise<Extracted> {
  const { contentType, url } = page;
  const readable = await decode(page, signal);
  const text = readable.text.toString();
  if (readable.isDocument) return { extractor: "document", text };
  // As it came: parsing would round large numbers.
  if (/[/+]json\b/i.test(contentType)) return { extractor: "json", text };
  if (!/html/i.test(contentType) && !/^\s*<(!doctype )?html/i.test(text)) return { extractor: "raw", text };
  const markdown = format === "markdown";
  const article = await inThread(
    new URL("./article-worker.js", import.meta.url),
    { html: text, url, markdown },
    signal,
  );
  return { extractor: markdown ? "markdown" : "text", text: article };
}

/** Servers often declare a default that the page does not keep to. Whether it is UTF-8 shows in the bytes. */
function decode({ bytes, contentType }: Page, signal: AbortSignal): Promise<Readable> {
  const labels = `${contentType} ${bytes.toString("latin1", 0, 2048)}`.matchAll(/(?:charset|encoding)=["']?([\w-]+)/gi);
  const legacy = [...labels].map(([, label = ""]) => label).find((label) => !/^(utf-?8|binary)$/i.test(label));
  const read = (declared?: string): Promise<Readable> => readableOf("the response", bytes, signal, declared);
  if (isUtf8(bytes) || (bytes.includes(0) && !/^utf/i.test(legacy ?? ""))) return read();
  return read(legacy).catch((error) => (errorCode(error) === "unknown_encoding" ? read() : Promise.reject(error)));
}
