import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer, request } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import aws4 from "aws4";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { parseSettings, type Settings } from "#core/config";
import { type ChatMessage, hashedKey } from "#core/protocol";
import { silentLogger as log } from "#infra/telemetry";
import { useSeaweed } from "../../../test/support/use-seaweed.ts";
import { parseAddress } from "./bucket/address.ts";
import {
  type Archive,
  Bucket,
  BucketArchive,
  bucketOf,
  MediaCopies,
  MediaStore,
  openRecords,
  SessionFiles,
  type Snapshot,
} from "./index.ts";

const KEY = hashedKey("one");
const ALIAS = "agent:main:web:direct:ann";

const numbered = (count: number, size = 0): ChatMessage[] =>
  Array.from({ length: count }, (_, seq) => ({ role: "user", content: `said-${seq}`.padEnd(size, "é") }));
const contents = (messages: ChatMessage[] = []): string[] => messages.map(({ content }) => content);

function snapshot(messages: ChatMessage[], fields: Partial<Snapshot> = {}): () => Promise<Snapshot> {
  const blank = { firstSeq: 0, visibleFrom: 0, summary: "", replace: false, aliases: [], extras: {} };
  return async () => ({ ...blank, messages, ...fields });
}

function archiveOf(settings: Settings): Archive {
  const bucket = bucketOf(settings);
  return bucket ? new BucketArchive(bucket, "main", log) : new SessionFiles(join(settings.home, "sessions"), log);
}

function newSettings(storageUrl?: string, config = {}): Settings {
  const home = mkdtempSync(join(tmpdir(), "krill-storage-"));
  onTestFinished(() => rmSync(home, { recursive: true, force: true }));
  return parseSettings(config, { home, env: { KRILL_STORAGE_URL: storageUrl } });
}

/** What both kinds of storage must do alike. */
function behavesAsStorage(open: (config?: object) => Settings): void {
  it("keeps records, and gives all who create one the same", async () => {
    const records = openRecords(open());
    expect(await records.read("id")).toBeUndefined();
    const created = await Promise.all(["a", "b"].map((text) => records.create("id", text)));
    expect(new Set([...created, await records.read("id")]).size).toBe(1);

    await records.write("jobs/2.json", "two");
    await records.write("jobs/1.json", "one");
    await records.write("jobs/1.json", "één");
    await records.write("jobs-old/3.json", "");
    expect(await records.list("jobs")).toEqual(["jobs/1.json", "jobs/2.json"]);
    expect([await records.read("jobs/1.json"), await records.read("jobs-old/3.json")]).toEqual(["één", ""]);
    await records.delete("jobs/2.json");
    await records.delete("jobs/2.json");
    expect(await records.list()).toEqual(["id", "jobs-old/3.json", "jobs/1.json"]);
    await expect(records.read("../config.json")).rejects.toMatchObject({ code: "invalid_record_name" });
  });

  it("adds what a session lacks, hides what is summarised, and compacts it", async () => {
    const archive = archiveOf(open());
    const all = numbered(40, 10_000);
    expect(await archive.load(KEY)).toMatchObject({ exists: false, messages: [], nextSeq: 0 });
    for (const count of [3, 3, 12, 25]) await archive.save(KEY, snapshot(all.slice(0, count)));
    await archive.save(KEY, snapshot(all.slice(10), { firstSeq: 10, visibleFrom: 20, summary: "Twenty." }));

    const loaded = await archive.load(KEY);
    expect(loaded).toMatchObject({ exists: true, nextSeq: 40, summary: "Twenty." });
    expect(contents(loaded.messages)).toEqual(contents(all.slice(20)));
    expect(contents((await archive.read(KEY))?.messages)).toEqual(contents(all));
    expect(await (await archive.list())[0]?.describe()).toMatchObject({ key: KEY, messages: 20 });

    await archive.compact(KEY);
    await archive.save(KEY, snapshot(numbered(41, 10_000).slice(20), { firstSeq: 20, visibleFrom: 20 }));
    expect(contents((await archive.read(KEY))?.messages)).toEqual(contents(numbered(41, 10_000).slice(20)));
  });

  it("keeps both histories when a snapshot does not continue what is stored", async () => {
    const archive = archiveOf(open());
    const other: ChatMessage[] = ["a", "b", "c"].map((content) => ({ role: "user", content }));
    await archive.save(KEY, snapshot(numbered(2)));
    await archive.save(KEY, snapshot(other));
    expect(contents((await archive.load(KEY)).messages)).toEqual(["a", "b", "c"]);
    expect(contents((await archive.read(KEY))?.messages)).toEqual(["said-0", "said-1", "a", "b", "c"]);
  });

  it("fills a new session from an alias of its own channel, and not again once it is deleted", async () => {
    const archive = archiveOf(open());
    await archive.save(ALIAS, snapshot(numbered(2), { extras: { owner: "web" } }));
    const load = (channel: string) => archive.load(KEY, { aliases: [ALIAS], mayReach: (owner) => owner === channel });
    expect((await load("slack")).messages).toEqual([]);
    expect(await load("web")).toMatchObject({ nextSeq: 2, messages: numbered(2) });
    await archive.save(KEY, snapshot(numbered(3), { aliases: [ALIAS, "cli:default"] }));
    expect([await archive.resolve("cli:default"), await archive.resolve("cli:other")]).toEqual([KEY, "cli:other"]);

    await archive.delete(KEY);
    expect([await archive.has(KEY), await archive.read(KEY)]).toEqual([false, undefined]);
    expect(await archive.resolve("cli:default")).toBe("cli:default");
    expect(await load("web")).toMatchObject({ exists: false, messages: [] });
  });

  it("reads media in ranges, deletes it by reference, and sweeps what nobody uses", async () => {
    const settings = open();
    const media = new MediaStore(settings);
    const put = (text: string) => media.put({ bytes: Buffer.from(text), filename: "ä b.txt", owner: "web" });
    const [kept, deleted, empty] = [await put("0123456789"), await put("gone"), await put("")];
    expect(await new MediaStore(settings).info(kept.ref)).toEqual(kept);
    expect(String(await media.read(kept.ref, { offset: 8, length: 5 }))).toBe("89");
    expect(await media.read(empty.ref)).toHaveLength(0);

    await media.read(deleted.ref);
    await media.delete(deleted.ref);
    await expect(media.read(deleted.ref)).rejects.toMatchObject({ code: "media_not_found" });
    expect(await media.sweep()).toBe(0);
    const later = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 365 * 86_400_000);
    expect(await media.sweep().finally(() => later.mockRestore())).toBe(2);
    expect(await media.info(kept.ref)).toBeUndefined();
  });
}

describe("in the home", () => behavesAsStorage((config) => newSettings(undefined, config)));

describe("in a bucket", () => {
  const { newUrl, server } = useSeaweed();
  behavesAsStorage((config) => newSettings(`${newUrl()}/a b+&é`, config));

  it("takes a snapshot again if another worker wrote meanwhile, and never brings a deleted session back", async () => {
    const archive = archiveOf(newSettings(newUrl()));
    const overtakenBy = (rival: () => Promise<void>, again: () => Promise<Snapshot | undefined>) =>
      vi.fn(again).mockImplementationOnce(() => rival().then(snapshot(numbered(1))));

    await archive.save(
      KEY,
      overtakenBy(() => archive.save(KEY, snapshot(numbered(3))), snapshot(numbered(4))),
    );
    expect(contents((await archive.read(KEY))?.messages)).toEqual(contents(numbered(4)));
    await archive.save(
      "new",
      overtakenBy(
        () => archive.delete("new"),
        async () => undefined,
      ),
    );
    expect(await archive.has("new")).toBe(false);
  });

  it("moves as many bytes for a turn of a long session as of a short one", async () => {
    const bucket = new Bucket(newUrl());
    const archive = new BucketArchive(bucket, "main", log);
    const cost = async (key: string, length: number) => {
      const all = numbered(length + 2, 100);
      await archive.save(key, snapshot(all.slice(0, length), { visibleFrom: length - 4 }));
      const [get, putIf] = [vi.spyOn(bucket, "get"), vi.spyOn(bucket, "putIf")];
      await archive.load(key);
      await archive.save(key, snapshot(all.slice(-6), { firstSeq: length - 4, visibleFrom: length - 4 }));
      const read = await Promise.all(get.mock.results.map(({ value }) => value));
      const bodies = [...read.map(({ body }) => body), ...putIf.mock.calls.map(([, body]) => body)];
      vi.restoreAllMocks();
      return bodies.reduce((sum, { length }) => sum + length, 0);
    };
    expect(await cost("long", 20_000)).toBeLessThan(1.1 * (await cost("short", 1000)));
  });

  it("leaves nothing of a deleted session or file, on executors' disks either", async () => {
    const settings = newSettings(newUrl());
    const bucket = bucketOf(settings) as Bucket;
    const [archive, media, copies] = [archiveOf(settings), new MediaStore(settings), new MediaCopies(settings, bucket)];
    await archive.save(KEY, snapshot(numbered(20, 10_000), { aliases: [ALIAS], summary: "said" }));
    const { ref, path } = await media.put({ bytes: Buffer.from("said"), owner: "web" });
    await copies.fetchNamed(JSON.stringify({ command: `cat ${path}` }));
    await copies.prune();
    expect(readFileSync(path, "utf8")).toBe("said");

    await archive.delete(KEY);
    await media.delete(ref);
    await copies.prune();
    const [marker = "", ...others] = await bucket.keys("");
    expect([others, existsSync(path)]).toEqual([[], false]);
    expect(String((await bucket.get(marker))?.body)).not.toMatch(/said|sk_v1|ann/);
  });

  it("never takes a missing part, a missing bucket or a wrong key for an empty session", async () => {
    const bucket = new Bucket(newUrl());
    const load = (from: Bucket) => new BucketArchive(from, "main", log).load(KEY);
    await new BucketArchive(bucket, "main", log).save(KEY, snapshot(numbered(20, 10_000)));
    for (const key of await bucket.keys("archive/main/parts/")) await bucket.delete(key);

    await expect(load(bucket)).rejects.toMatchObject({ code: "session_unreadable" });
    await expect(load(new Bucket("s3://missing"))).rejects.toThrow(/NoSuchBucket/);
    const wrongKey = new Bucket(bucket.url, { ...server().env(), AWS_SECRET_ACCESS_KEY: "wrong" });
    await expect(load(wrongKey)).rejects.toThrow(/403 SignatureDoesNotMatch/);
  });

  it("lists page by page", async () => {
    const bucket = new Bucket(newUrl());
    for (const name of "abcde") await bucket.put(`some/${name}`, "");
    const keys: string[] = [];
    for await (const { key } of bucket.list("some/", 2)) keys.push(key.slice(-1));
    expect(keys.join("")).toBe("abcde");
  });

  it.for(["if-match", "if-none-match"])("refuses a server that ignores %s", async (ignored) => {
    const env = server().env();
    const keys = { accessKeyId: env.AWS_ACCESS_KEY_ID, secretAccessKey: env.AWS_SECRET_ACCESS_KEY };
    const lax = createServer((incoming, response) => {
      const { [ignored]: _, authorization, ...headers } = incoming.headers;
      const unsigned = {
        service: "s3",
        method: incoming.method,
        path: incoming.url,
        headers,
        doNotModifyHeaders: true,
      };
      const forwarded = { ...aws4.sign(unsigned, keys), hostname: "127.0.0.1", port: server().port };
      incoming.pipe(
        request(forwarded, (answer) => answer.pipe(response.writeHead(answer.statusCode ?? 0, answer.headers))),
      );
    });
    await once(lax.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void lax.close().closeAllConnections());

    await new Bucket(newUrl()).check();
    const through = new Bucket(newUrl((lax.address() as AddressInfo).port));
    await expect(through.check()).rejects.toMatchObject({ code: "storage_unsafe" });
  });
});

it("addresses Amazon by host and other servers by path, and says what a bad address lacks", () => {
  const root = (url: string, env = {}) => parseAddress(url, { AWS_REGION: "eu-west-1", ...env }).root.href;
  expect(root("s3://krill/a")).toBe("https://krill.s3.eu-west-1.amazonaws.com/");
  expect(root("s3://my.krill")).toBe("https://s3.eu-west-1.amazonaws.com/my.krill/");
  expect(root("s3://krill", { AWS_ENDPOINT_URL: "http://127.0.0.1:1/" })).toBe("http://127.0.0.1:1/krill/");
  expect(parseAddress(" S3://krill//a/b/ ", {})).toMatchObject({ url: "s3://krill/a/b", prefix: "a/b/" });
  for (const url of ["krill", "https://krill/a", "s3://", "s3://key:secret@krill", "s3://krill/../a"]) {
    expect(() => root(url)).toThrow("must look like s3://bucket/prefix");
  }
  expect(() => root("s3://krill", { AWS_ENDPOINT_URL: "minio:9000" })).toThrow("must start with http");
});
