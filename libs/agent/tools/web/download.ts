import { lookup } from "node:dns/promises";
import { isIP, type LookupFunction } from "node:net";
import { pipeline, type Readable } from "node:stream";
import { createBrotliDecompress, createUnzip } from "node:zlib";
import { Agent, type Dispatcher, request } from "undici";
import type { Config } from "#core/config";
import { errorText, KrillError } from "#core/protocol";
import { dispatcherFor, proxyFor } from "#infra/proxy";
import { mayConnect } from "./address-guard.ts";

type WebConfig = Config["tools"]["web"];

const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];
const HEADERS = {
  "user-agent": "Mozilla/5.0 (compatible; Krill)",
  accept: "text/html,application/json,text/*;q=0.9,*/*;q=0.5",
  "accept-encoding": "gzip, br",
};

export interface Page {
  /** After redirects. */
  url: string;
  status: number;
  contentType: string;
  bytes: Buffer;
}

export async function download(address: string, web: WebConfig, signal: AbortSignal): Promise<Page> {
  const whitelist = web.private_host_whitelist;
  const direct = new Agent({ connect: { lookup: guardedLookup(whitelist) } });
  try {
    let url = webUrl(address);
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      // A literal address is never looked up, and a proxy does its own looking up; both are checked here instead.
      const host = url.hostname.replace(/^\[|\]$/g, "");
      const proxy = proxyFor(url, web.proxy || undefined);
      if (isIP(host)) requireAllowed(host, [{ address: host }], whitelist);
      else if (proxy) requireAllowed(host, await lookup(host, { all: true }).catch(() => []), whitelist);

      const dispatcher = proxy ? await dispatcherFor(proxy) : direct;
      const response = await request(url, { dispatcher, signal, headers: HEADERS });
      const { location, "content-type": contentType = "" } = response.headers;
      if (!location || !REDIRECTS.includes(response.statusCode)) {
        const bytes = await readAtMost(decompressed(response), web.fetch_limit_bytes);
        return { url: url.href, status: response.statusCode, contentType: String(contentType), bytes };
      }
      await response.body.dump();
      url = webUrl(String(location), url);
    }
    throw new KrillError("fetch_failed", `stopped after ${MAX_REDIRECTS} redirects`);
  } catch (cause) {
    throw cause instanceof KrillError
      ? cause
      : new KrillError("fetch_failed", `request failed: ${errorText(cause)}`, { cause });
  } finally {
    await direct.destroy();
  }
}

function webUrl(text: string, base?: URL): URL {
  const url = URL.canParse(text, base?.href) ? new URL(text, base) : undefined;
  if (url?.protocol === "http:" || url?.protocol === "https:") return url;
  throw new KrillError("invalid_url", "only http and https URLs are allowed");
}

/** The socket connects to what this returns, so a name cannot give one answer to the check and another to the dial. */
function guardedLookup(whitelist: string[]): LookupFunction {
  return (hostname, options, callback) => {
    lookup(hostname, { ...options, all: true })
      .then((found) => requireAllowed(hostname, found, whitelist))
      .then(
        (allowed) =>
          options.all ? callback(null, allowed) : callback(null, allowed[0]?.address ?? "", allowed[0]?.family),
        (error) => callback(error, ""),
      );
  };
}

function requireAllowed<T extends { address: string }>(hostname: string, found: T[], whitelist: string[]): T[] {
  const allowed = found.filter(({ address }) => mayConnect(hostname, address, whitelist));
  if (allowed.length > 0 || found.length === 0) return allowed;
  const remedy = "An operator can allow it in tools.web.private_host_whitelist.";
  throw new KrillError("address_refused", `${hostname} is a private or local address, which is not allowed. ${remedy}`);
}

function decompressed({ headers, body }: Dispatcher.ResponseData): Readable {
  const encoding = String(headers["content-encoding"]);
  if (!/^(gzip|deflate|br)$/.test(encoding)) return body;
  return pipeline(body, encoding === "br" ? createBrotliDecompress() : createUnzip(), () => {});
}

async function readAtMost(body: Readable, limit: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > limit) {
      throw new KrillError(
        "fetch_failed",
        `the response exceeds the size limit of ${limit} bytes (tools.web.fetch_limit_bytes)`,
      );
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
