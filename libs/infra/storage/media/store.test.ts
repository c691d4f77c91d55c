import { existsSync, mkdirSync, readFileSync, utimesSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { silentLogger } from "#infra/telemetry";
import { scratchHome } from "../../../../test/support/scratch-home.ts";
import { PIXEL } from "../../../../test/support/toolbox.ts";
import { MediaStore, mediaTag } from "../index.ts";

async function setUp(config = {}) {
  const { settings, dir } = await scratchHome(config);
  return { store: new MediaStore(settings), settings, dir };
}

const note = { bytes: Buffer.from("0123456789"), filename: "note.txt", owner: "slack" };
const age = (folder: string) => utimesSync(folder, 0, 0);

it("lets another service read what one has stored, whole or in ranges", async () => {
  const { store, settings } = await setUp();
  const info = await store.put(note);
  const other = new MediaStore(settings);
  expect(await other.info(info.ref)).toEqual({ ...info, contentType: "text/plain", size: 10, owner: "slack" });
  expect(`${await other.read(info.ref, { offset: 8, length: 100 })}`).toBe("89");
  expect(await other.read(info.ref, { offset: 99, length: 1 })).toHaveLength(0);
  expect(mediaTag(info)).toBe(`[file:${info.path}]`);
});

it("corrects the label of an image by its bytes", async () => {
  const { store } = await setUp();
  const info = await store.putDataUrl(`data:image/jpeg;base64,${PIXEL.toString("base64")}`, { owner: "slack" });
  expect(info).toMatchObject({ kind: "image", filename: "image.png" });
  expect(await store.dataUrl(info.ref)).toBe(`data:image/png;base64,${PIXEL.toString("base64")}`);
});

it("names a voice note so that a transcription service knows its format", async () => {
  const { store } = await setUp();
  const info = await store.putDataUrl("data:audio/ogg; codecs=opus;base64,AAAA", { owner: "slack" });
  expect(info).toMatchObject({ kind: "audio", contentType: "audio/ogg", filename: "audio.ogg" });
});

it.each(["../../escape.txt", ".meta.json", "..", "résumé [1].pdf", "x".repeat(999)])(
  "keeps a file named %s in its folder",
  async (filename) => {
    const { store } = await setUp();
    const { path, ref } = await store.put({ ...note, filename });
    expect(dirname(dirname(path))).toBe(store.dir);
    expect(readFileSync(path)).toEqual(await store.read(ref));
  },
);

it("refuses what is too large, however it arrives", async () => {
  const { store } = await setUp({ agents: { defaults: { max_media_size: 9 } } });
  const tooLarge = { code: "media_too_large" };
  await expect(store.put(note)).rejects.toMatchObject(tooLarge);
  await expect(store.putDataUrl(`data:;base64,${note.bytes.toString("base64")}`, { owner: "a" })).rejects.toMatchObject(
    tooLarge,
  );
});

it.each(["https://example.com/a.png", "data:image/png;base64,", "data:image/png;base64,@@@"])(
  "refuses %s",
  async (url) => {
    const { store } = await setUp();
    await expect(store.putDataUrl(url, { owner: "slack" })).rejects.toMatchObject({ code: "invalid_media" });
  },
);

it.each([`media://${"0".repeat(32)}`, "media://../config.json"])("knows nothing of %s", async (ref) => {
  const { store } = await setUp();
  expect(await store.info(ref)).toBeUndefined();
  await expect(store.read(ref)).rejects.toMatchObject({ code: "media_not_found" });
});

it("sweeps old files and abandoned drafts, but not one that was read lately or that is not its own", async () => {
  const { store } = await setUp();
  const [old, used] = [await store.put(note), await store.put(note)];
  const [draft, foreign] = [join(store.dir, `${"a".repeat(32)}.part`), join(store.dir, "photos")];
  for (const folder of [draft, foreign]) mkdirSync(folder);
  for (const folder of [dirname(old.path), dirname(used.path), draft, foreign]) age(folder);
  await store.read(used.ref);
  expect(await store.sweep()).toBe(2);
  expect([old.path, used.path, draft, foreign].map(existsSync)).toEqual([false, true, false, true]);
});

it("sweeps by itself once started", async () => {
  const { store } = await setUp({ tools: { media_cleanup: { interval_minutes: 0.0005 } } });
  const { path } = await store.put(note);
  age(dirname(path));
  onTestFinished(store.startSweeper(silentLogger));
  await expect.poll(() => existsSync(path)).toBe(false);
});
