import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Env, Settings } from "#core/config";
import { errorCode, errorText, KrillError } from "#core/protocol";
import { type BucketAddress, parseAddress } from "./address.ts";
import { Connection, type S3Request, type S3Response } from "./connection.ts";

/** Amazon asks that a 5xx be tried again, and gives one now and then on a healthy bucket. */
const ATTEMPTS = 3;
const PARALLEL_REQUESTS = 16;
/** How long after an attempt to reach a bucket that is away began, requests wait for it. */
const PROBE_WAIT_MS = 250;

export interface StoredObject {
  body: Buffer;
  etag: string;
  modifiedMs: number;
}

export interface ListedObject {
  key: string;
  modifiedMs: number;
}

const buckets = new Map<string, Bucket>();

/** The bucket that KRILL_STORAGE_URL names, if it is set. A process keeps one pool of connections to it. */
export function bucketOf({ storageUrl }: Pick<Settings, "storageUrl">): Bucket | undefined {
  if (!storageUrl) return undefined;
  const bucket = buckets.get(storageUrl) ?? new Bucket(storageUrl);
  buckets.set(storageUrl, bucket);
  return bucket;
}

/** Whether the bucket failed, and not what it holds: nothing is wrong with the session or file that was asked for. */
export function isBucketFailure(error: unknown): boolean {
  return errorCode(error) === "storage_unavailable" || errorCode(error) === "storage_refused";
}

/** Maps over items with a few requests under way at a time. */
export async function inBatches<Item, Result>(items: Item[], run: (item: Item) => Promise<Result>): Promise<Result[]> {
  const results: Result[] = [];
  for (let at = 0; at < items.length; at += PARALLEL_REQUESTS) {
    results.push(...(await Promise.all(items.slice(at, at + PARALLEL_REQUESTS).map(run))));
  }
  return results;
}

/** The objects under one prefix of an S3 bucket. Keys are relative to the prefix. */
export class Bucket {
  readonly url: string;
  readonly #address: BucketAddress;
  readonly #connection: Connection;
  /** Why the server could not be reached, until it answers again. */
  #away?: KrillError;
  #probe?: Promise<unknown>;

  constructor(url: string, env: Env = process.env) {
    this.#address = parseAddress(url, env);
    this.#connection = new Connection(this.#address, env);
    this.url = this.#address.url;
  }

  /** Only "no such key" counts as absence. A bucket that is missing must never look like an empty one. */
  async get(key: string, range?: { offset: number; length: number }): Promise<StoredObject | undefined> {
    const headers = range && { range: `bytes=${range.offset}-${range.offset + range.length - 1}` };
    const response = await this.#send({ method: "GET", path: this.#pathOf(key), headers }, ["NoSuchKey"]);
    if (!response) return undefined;
    const { etag = "", "last-modified": modified = "" } = response.headers;
    return { body: response.body, etag, modifiedMs: Date.parse(modified) };
  }

  async put(key: string, body: string | Buffer): Promise<void> {
    await this.#send({ method: "PUT", path: this.#pathOf(key), ...payload(body) });
  }

  /** Writes only if the object still has this ETag or, with none, does not exist. Returns the new ETag if it wrote. */
  async putIf(key: string, body: string | Buffer, etag: string | undefined): Promise<string | undefined> {
    const request = payload(body, etag ? { "if-match": etag } : { "if-none-match": "*" });
    const lost = ["PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"];
    return (await this.#send({ method: "PUT", path: this.#pathOf(key), ...request }, lost))?.headers.etag;
  }

  async delete(key: string): Promise<void> {
    await this.#send({ method: "DELETE", path: this.#pathOf(key) }, ["NoSuchKey"]);
  }

  /** In the order of their keys, at the cost of one request for each `perRequest`. */
  async *list(start: string, perRequest = 1000): AsyncGenerator<ListedObject> {
    const { prefix } = this.#address;
    let token: string | undefined;
    do {
      const next = token ? `&continuation-token=${escapeUri(token)}` : "";
      const path = `?list-type=2&max-keys=${perRequest}&prefix=${escapeUri(prefix + start)}${next}`;
      const page = String((await this.#send({ method: "GET", path }))?.body);
      if (!page.includes("<ListBucketResult")) throw this.#refusal("its answer is not a list of objects");
      for (const [item] of page.matchAll(/<Contents>.*?<\/Contents>/gs)) {
        const key = element(item, "Key")?.slice(prefix.length) ?? "";
        // Some servers list a folder that has been emptied.
        if (!key.endsWith("/")) yield { key, modifiedMs: Date.parse(element(item, "LastModified") ?? "") };
      }
      token = element(page, "IsTruncated") === "true" ? element(page, "NextContinuationToken") : undefined;
    } while (token);
  }

  async keys(start: string): Promise<string[]> {
    const keys: string[] = [];
    for await (const { key } of this.list(start)) keys.push(key);
    return keys;
  }

  /** Throws unless the server does all that Krill relies on. Some take a condition and write whether or not it holds. */
  async check(): Promise<void> {
    const key = `probes/${randomUUID()}`;
    await this.get(key);
    const first = await this.putIf(key, "1", undefined);
    const second = first && (await this.putIf(key, "2", first));
    const honoured = second && !(await this.putIf(key, "3", undefined)) && !(await this.putIf(key, "4", first));
    await this.keys(key);
    await this.delete(key);
    if (honoured) return;
    const remedy = "Use a server that honours If-Match and If-None-Match on PUT.";
    const message = `${this.url} ignores conditional writes, so two workers could overwrite a session. ${remedy}`;
    throw new KrillError("storage_unsafe", message);
  }

  #pathOf(key: string): string {
    return (this.#address.prefix + key).split("/").map(escapeUri).join("/");
  }

  /** Nothing if the server answers with one of the `expected` error codes. */
  async #send(request: S3Request, expected: string[] = []): Promise<S3Response | undefined> {
    if (this.#away) await this.#requireBack();
    for (let attempt = 1; ; attempt++) {
      const response = await this.#connection.send(request).catch((error: unknown) => {
        if (error instanceof KrillError) throw error;
        this.#away = this.#outage(errorText(error));
        throw this.#away;
      });
      const { status, body } = response;
      if (status < 300) return response;
      const code = element(String(body), "Code") ?? "";
      if (expected.includes(code)) return undefined;

      const reason = [status, code, element(String(body), "Message")?.replace(/\.$/, "")].filter(Boolean).join(" ");
      const passing = (status >= 500 && status !== 501) || status === 429 || code === "RequestTimeout";
      if (!passing) throw this.#refusal(reason);
      if (attempt === ATTEMPTS) throw this.#outage(reason);
      await sleep(Math.random() * 100 * attempt);
    }
  }

  /** Lets one request at a time find out, so that a silent server does not hold up every turn that asks. */
  async #requireBack(): Promise<void> {
    if (!this.#probe) {
      const answered = this.#connection.send({ method: "GET", path: this.#pathOf("probes/none") }).then(
        () => {
          this.#away = undefined;
        },
        () => {},
      );
      void answered.then(() => {
        this.#probe = undefined;
      });
      this.#probe = Promise.race([answered, sleep(PROBE_WAIT_MS)]);
    }
    await this.#probe;
    if (this.#away) throw this.#away;
  }

  #outage(reason: string): KrillError {
    const message = `${this.url} cannot be reached at ${this.#address.root.origin}: ${reason}. Try again when it is back.`;
    return new KrillError("storage_unavailable", message, { retryable: true });
  }

  #refusal(reason: string): KrillError {
    const remedy = `Check that the bucket exists in ${this.#address.region} at ${this.#address.root.origin}, and that the credentials may get, put, delete and list its objects.`;
    return new KrillError("storage_refused", `${this.url} refused a request: ${reason}. ${remedy}`);
  }
}

function payload(body: string | Buffer, headers: Record<string, string> = {}): Pick<S3Request, "body" | "headers"> {
  const bytes = typeof body === "string" ? Buffer.from(body) : body;
  const described = { "Content-Type": "application/octet-stream", "Content-Length": String(bytes.length) };
  return { body: bytes, headers: { ...described, ...headers } };
}

function escapeUri(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);
}

const ENTITIES: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };

/** The text of the first such element. S3's answers have no attributes or nesting where Krill looks. */
function element(xml: string, name: string): string | undefined {
  return new RegExp(`<${name}>([^<]*)</${name}>`)
    .exec(xml)?.[1]
    ?.replace(/&(#?)(\w+);/g, (entity, numeric: string, value: string) =>
      numeric ? String.fromCodePoint(Number(`0${value}`)) : (ENTITIES[value] ?? entity),
    );
}
