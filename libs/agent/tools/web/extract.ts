import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { decodeText, KrillError } from "#core/protocol";
import type { Page } from "./download.ts";

interface Extracted {
  extractor: "json" | "text" | "markdown" | "raw";
  text: string;
}

export async function extract(page: Page, format: string, signal: AbortSignal): Promise<Extracted> {
  const { contentType, url } = page;
  const text = decode(page);
  if (text.slice(0, 4096).includes("\0")) {
    throw new KrillError("binary_content", `the response is binary (${contentType || "no content type"}), not text`);
  }
  // As it came: parsing would round large numbers.
  if (/[/+]json\b/i.test(contentType)) return { extractor: "json", text };
  if (!/html/i.test(contentType) && !/^\s*<(!doctype )?html/i.test(text)) return { extractor: "raw", text };
  const markdown = format === "markdown";
  return { extractor: markdown ? "markdown" : "text", text: await readArticle({ html: text, url, markdown }, signal) };
}

function decode({ bytes, contentType }: Page): string {
  const declared = /charset=["']?([\w-]+)/i.exec(`${contentType} ${bytes.toString("latin1", 0, 1024)}`)?.[1];
  try {
    return declared ? new TextDecoder(declared).decode(bytes) : decodeText(bytes);
  } catch {
    return decodeText(bytes);
  }
}

/** In a thread, because a large or hostile page can take minutes to parse, and other tools must go on meanwhile. */
async function readArticle(
  workerData: { html: string; url: string; markdown: boolean },
  signal: AbortSignal,
): Promise<string> {
  const resourceLimits = { maxOldGenerationSizeMb: 512 };
  const worker = new Worker(new URL("./article-worker.js", import.meta.url), {
    workerData,
    resourceLimits,
    execArgv: [],
  });
  try {
    const [text] = await once(worker, "message", { signal });
    return text;
  } finally {
    await worker.terminate();
  }
}
