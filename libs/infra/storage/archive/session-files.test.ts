import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, describe, expect, it, onTestFinished, vi } from "vitest";
import { sha256 } from "#core/protocol";
import { append } from "./fixtures/append.mjs";
import { describeFiled, listFolder } from "./listing.ts";
import { SessionFiles } from "./session-files.ts";

// Spied on, so that tests can count what an operation reads.
// Test files share their modules, and this one needs its own for the spies to be in them.
vi.hoisted(() => vi.resetModules());
afterAll(() => vi.resetModules());
vi.mock("node:fs", { spy: true });
vi.mock("node:fs/promises", { spy: true });
const spied = { ...(await import("node:fs")), ...(await import("node:fs/promises")) };

const KEY = `sk_v1_${"a".repeat(64)}`;
const said = (letters) => [...letters].map((content) => ({ role: "user", content }));
const jsonl = (letters) =>
  said(letters)
    .map((message) => `${JSON.stringify(message)}\n`)
    .join("");
const text = (messages) => messages.map(({ content }) => content).join("");

function folder(initial = {}) {
  const dir = fs.mkdtempSync(join(tmpdir(), "krill-archive-"));
  onTestFinished(() => fs.rmSync(dir, { recursive: true, force: true }));
  const write = (name, content) =>
    fs.writeFileSync(
      join(dir, name),
      typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  for (const [name, content] of Object.entries(initial)) write(name, content);

  const warnings = [];
  const reopen = () => new SessionFiles(dir, { warn: (fields) => warnings.push(fields), debug() {} });
  const files = reopen();
  const read = (name) => fs.readFileSync(join(dir, name), "utf8");
  const defaults = { firstSeq: 0, summary: "", replace: false, aliases: [], extras: {} };
  return {
    ...{ dir, files, reopen, warnings, write, read },
    lines: (name = KEY) =>
      read(`${name}.jsonl`)
        .trim()
        .split("\n")
        .filter(Boolean)
        .map((line) => JSON.parse(line)),
    meta: (name = KEY) => JSON.parse(read(`${name}.meta.json`)),
    history: async (key = KEY) => text((await files.load(key)).messages),
    save: (letters, fields = {}, key = KEY) =>
      files.save(key, async () => ({
        messages: said(letters),
        visibleFrom: fields.firstSeq ?? 0,
        ...defaults,
        ...fields,
      })),
  };
}

describe("PicoClaw's files", () => {
  const picoclaw = (content, meta = {}) =>
    folder({ [`${KEY}.jsonl`]: content, [`${KEY}.meta.json`]: { key: KEY, summary: "S", skip: 1, count: 3, ...meta } });

  it("are continued, with their summary, skip and unknown fields", async () => {
    const scope = { version: 1, agent_id: "main", channel: "c", account: "default", dimensions: null, values: null };
    const { files, save, lines, meta } = picoclaw(jsonl("abc"), {
      created_at: "0001-01-01T00:00:00Z",
      scope,
      later: 1,
    });
    expect(await files.load(KEY)).toMatchObject({ messages: said("bc"), summary: "S", nextSeq: 2, exists: true });

    await save("bcd", { summary: "S", aliases: ["x:y"], extras: { model: "m" } });
    expect(text(lines())).toBe("abcd");
    expect(Date.parse(lines()[3].created_at)).toBeGreaterThan(0);
    expect(meta()).toMatchObject({ key: KEY, skip: 1, count: 4, aliases: ["x:y"], later: 1, krill: { version: 1 } });
    expect(await files.load(KEY)).toMatchObject({ nextSeq: 3, extras: { model: "m" }, scope: { dimensions: [] } });
  });

  const clean = jsonl("aé\u2028");
  it.each([
    ["a mark and CRLF", `\uFEFF${clean.replaceAll("\n", "\r\n")}`],
    ["blank lines", `\n\r\n${clean.replaceAll("\n", "\n\n")}`],
    ["carriage returns alone", clean.replaceAll("\n", "\r")],
    ["no last line feed", clean.slice(0, -1)],
    ["UTF-16", Buffer.from(`\uFEFF${clean}`, "utf16le")],
  ])("read and grow like clean ones with %s", async (_, content) => {
    const { files, history, warnings } = picoclaw(content);
    expect(await history()).toBe("é\u2028");
    await append(files, KEY, said("z")[0]);
    expect([await history(), warnings]).toEqual(["é\u2028z", []]);
  });

  it("lose only a torn or corrupt line, with a warning", async () => {
    const { files, history, warnings, meta } = picoclaw(`${jsonl("ab")}[]\n${jsonl("c")}{"role":"us`);
    await append(files, KEY, said("d")[0]);
    expect(await history()).toBe("bcd");
    expect(new Set(warnings.map(({ line }) => line))).toEqual(new Set([3, 5]));
    expect(meta().count).toBe(6);
  });

  it("show new messages even if skip pointed past the end", async () => {
    const { save, history } = picoclaw(jsonl("ab"), { skip: 9 });
    await save("c");
    expect(await history()).toBe("c");
  });

  it("show every line if the metadata is corrupt", async () => {
    const { history, warnings } = folder({ [`${KEY}.jsonl`]: jsonl("ab"), [`${KEY}.meta.json`]: '{"skip": 1' });
    expect([await history(), warnings.length]).toEqual(["ab", 1]);
  });

  it("keep their summary when the metadata was edited loosely, or saved in a code page", async () => {
    const { files, warnings } = folder({
      [`${KEY}.meta.json`]: Buffer.from('{"summary": "café", // mine\n}', "latin1"),
    });
    expect([(await files.load(KEY)).summary, warnings.length]).toEqual(["caf\uFFFD", 1]);
  });

  it("are not touched if a newer Krill wrote them", async () => {
    await expect(picoclaw("", { krill: { version: 2 } }).save("a")).rejects.toMatchObject({
      code: "session_format_too_new",
    });
  });

  it("never look empty when they cannot be read", async () => {
    const { dir, files } = folder();
    fs.mkdirSync(join(dir, `${KEY}.jsonl`));
    fs.writeFileSync(join(dir, `${KEY}.jsonl`, "entry"), "");
    await expect(files.load(KEY)).rejects.toMatchObject({ code: "EISDIR" });
  });
});

describe("the store", () => {
  it("hides by visible messages, and compacts what is hidden away", async () => {
    const thought = JSON.stringify({ role: "assistant", content: " ", reasoning_content: "hm" });
    const { files, save, history, meta, lines } = folder({
      [`${KEY}.jsonl`]: `${jsonl("abc")}${thought}\nnoise\n${jsonl("d")}`,
    });
    await save("abcd", { visibleFrom: 2 });
    expect([await history(), meta().skip, meta().count]).toEqual(["cd", 2, 6]);
    await files.compact(KEY);
    expect([text(lines()), meta().skip, meta().count]).toEqual(["cd", 0, 2]);
    await save("abcde", { visibleFrom: 2 });
    expect([await history(), text(lines())]).toEqual(["cde", "cde"]);
  });

  it("writes neither system prompts, bare reasoning nor empty fields", async () => {
    const { save, lines } = folder();
    const bare = { role: "assistant", content: "", reasoning_content: "hm" };
    const empty = { role: "user", content: "", media: [], model_name: "" };
    await save("", { messages: [empty, { role: "system", content: "s" }, bare] });
    expect(lines()).toEqual([{ role: "user", content: "", created_at: expect.any(String), krill_seq: 0 }]);
  });

  it("cuts a message that would make a line too long for PicoClaw, and writes it once", async () => {
    const { save, read, lines } = folder();
    await save(["\n".repeat(6_000_000)]);
    await save(["\n".repeat(6_000_000)], { summary: "again" });
    expect(read(`${KEY}.jsonl`).length).toBeLessThan(10 * 1024 * 1024);
    expect(lines().map(({ content }) => content.trim())).toEqual([expect.stringContaining("truncated")]);
  });

  it("keeps odd keys apart and inside the folder", async () => {
    const keys = [
      "tg:42",
      "tg_42",
      "tg/42",
      "TG:42",
      "..",
      "../x",
      "a\0b",
      "a.meta",
      "é".repeat(300),
      KEY,
      KEY.replace("_", ":"),
    ];
    const { dir, files, history } = folder();
    await Promise.all(keys.map((key) => append(files, key, { role: "user", content: key })));
    expect(await Promise.all(keys.map(history))).toEqual(keys);
    expect(fs.readdirSync(dir)).toContain("tg_42.jsonl");

    const listed = (await listFolder(dir))
      .map((filed) => describeFiled(filed, {}))
      .map(({ key, messages }) => [key, messages]);
    expect(listed.sort()).toEqual(keys.map((key) => [key, 1]).sort());
  });

  it("writes nothing for a session that does not exist", async () => {
    const { dir, files } = folder();
    expect(await files.load(KEY, { aliases: ["agent:main:direct:1"] })).toMatchObject({
      messages: [],
      nextSeq: 0,
      exists: false,
    });
    expect(fs.readdirSync(dir)).toEqual([]);
  });
});

describe("save", () => {
  it("archives each message once, whatever is skipped between saves and loads", async () => {
    const steps = fc.array(
      fc.record({ add: fc.nat(3), hide: fc.nat(3), act: fc.constantFrom("wait", "save", "reload") }),
      { maxLength: 8 },
    );
    const { files, save, lines } = folder();
    await fc.assert(
      fc.asyncProperty(steps, async (plan) => {
        await files.delete(KEY);
        let [all, firstSeq, visibleFrom] = ["a", 0, 0];
        for (const { add, hide, act } of [...plan, { add: 0, hide: 0, act: "reload" }]) {
          all += "abb".slice(0, add); // Repeats, so that content alone cannot tell where the file ends.
          visibleFrom = Math.min(all.length, visibleFrom + hide);
          if (act === "wait") continue;
          await save(all.slice(firstSeq), { firstSeq, visibleFrom });
          expect(text(lines())).toBe(all);
          if (act === "save") continue;
          expect(await files.load(KEY)).toMatchObject({ messages: said(all.slice(visibleFrom)), nextSeq: all.length });
          firstSeq = visibleFrom;
        }
      }),
      { seed: 1, numRuns: 40 },
    );
  });

  it("writes all it is given if the files vanished", async () => {
    const { dir, save, history } = folder();
    await save("ab");
    fs.rmSync(dir, { recursive: true });
    await save("bc", { firstSeq: 1 });
    expect(await history()).toBe("bc");
  });

  it("loses no line when someone else wrote to the file meanwhile", async () => {
    const { dir, save, history, lines } = folder();
    await save("ab");
    fs.appendFileSync(join(dir, `${KEY}.jsonl`), jsonl("X"));
    await save("abc");
    expect([await history(), text(lines())]).toEqual(["abc", "abXabc"]);
  });

  it("reads none of the skipped lines, until someone edits the file", async () => {
    const { files, save, write, read, history } = folder({
      [`${KEY}.jsonl`]: jsonl(`${"x".repeat(100_000)}ab`),
      [`${KEY}.meta.json`]: { skip: 100_000 },
    });
    await save("abc");
    vi.clearAllMocks();
    await save("abcd", { visibleFrom: 1 });
    expect(text((await files.load(KEY)).messages)).toBe("bcd");
    expect(Math.max(...spied.readSync.mock.results.map(({ value }) => value))).toBeLessThan(1000);
    expect(spied.read).not.toHaveBeenCalled();

    write(`${KEY}.jsonl`, read(`${KEY}.jsonl`).replace('"x"', '"edited"'));
    expect(await history()).toBe("bcd");
  });
});

describe("promotion", () => {
  const aliases = ["agent:main:main", "agent:main:direct:0", "agent:main:direct:1", "agent:main:direct:2"];
  const older = {
    "agent_main_main.jsonl": jsonl("shared"),
    "agent_main_direct_0.jsonl": "",
    "agent_main_direct_1.jsonl": jsonl("abc"),
    "agent_main_direct_1.meta.json": { key: "agent:main:direct:1", skip: 1, summary: "S" },
    "agent_main_direct_2.jsonl": jsonl("z"),
  };

  it("copies the first alias that holds something, never the main session, and leaves its files", async () => {
    const { files, meta, lines, read } = folder(older);
    expect(await files.load(KEY, { aliases })).toMatchObject({ messages: said("bc"), summary: "S", nextSeq: 2 });
    expect([text(lines()), meta().skip, read("agent_main_direct_1.jsonl")]).toEqual(["bc", 0, jsonl("abc")]);
  });

  it.each([
    ["cleared", ({ save }) => save("", { firstSeq: 2, replace: true })],
    ["deleted", ({ files }) => files.delete(KEY)],
  ])("does not refill a session that was %s", async (_, empty) => {
    const archive = folder(older);
    await archive.files.load(KEY, { aliases });
    await archive.save("bc", { aliases });
    await empty(archive);
    expect(await archive.reopen().load(KEY, { aliases })).toMatchObject({ messages: [], summary: "" });
  });

  it("still serves the conversation when the folder cannot be written", async () => {
    const { files, warnings } = folder({ ...older, ".krill": "a file in the way" });
    expect(await files.load(KEY, { aliases })).toMatchObject({ messages: said("bc"), summary: "S", nextSeq: 2 });
    expect(warnings).toHaveLength(1);
  });
});

describe("resolve", () => {
  it("follows an alias for as long as its session lists it", async () => {
    const { files, save, history } = folder({ "tg_1.jsonl": jsonl("old") });
    await save("a", { aliases: ["tg:1"] });
    expect([await files.resolve("tg:1"), await history()]).toEqual([KEY, "a"]);
    await save("a", { aliases: ["tg:2"] });
    expect(await files.resolve("tg:1")).toBe("tg:1");
  });

  it("takes the main alias to the main session only", async () => {
    const { files, save } = folder();
    await save("a", { aliases: ["agent:main:main"] });
    expect(await files.resolve("agent:main:main")).toBe(`sk_v1_${sha256("agent:main:main")}`);
  });

  it("lists the folder only for an alias that is not indexed, and only if the folder has changed", async () => {
    const { dir, files, reopen, save, write } = folder({
      "one.meta.json": { key: "one", aliases: ["a:1"] },
      "bad.meta.json": "{",
    });
    expect(await files.resolve("a:1")).toBe("one");
    await save("a", { aliases: ["a:2"] });
    fs.utimesSync(dir, 1000, 1000);

    vi.clearAllMocks();
    const restarted = reopen();
    expect([await restarted.resolve("a:1"), await restarted.resolve("a:2")]).toEqual(["one", KEY]);
    expect(spied.opendir).not.toHaveBeenCalled();
    expect([await restarted.resolve("a:3"), await restarted.resolve("a:3")]).toEqual(["a:3", "a:3"]);
    expect(spied.opendir).toHaveBeenCalledOnce();
    expect(fs.statSync(dir).mtimeMs).toBe(1_000_000);

    write("three.meta.json", { key: "three", aliases: ["a:3"] });
    expect(await restarted.resolve("a:3")).toBe("three");
  });

  it("works from memory in a folder that cannot be written", async () => {
    const { files } = folder({ "one.meta.json": { key: "one", aliases: ["a:1"] }, ".krill": "a file in the way" });
    expect(await files.resolve("a:1")).toBe("one");
  });
});

describe("legacy .json sessions", () => {
  const legacy = { key: "tg:1", messages: [...said("a"), { role: 7 }, ...said("b")], summary: "S" };

  it("are migrated once, and files that are no sessions stay", async () => {
    const { dir, files, history } = folder({
      "any.json": legacy,
      "stem.json": { messages: said("c") },
      "bad.json": "{",
      "other.json": {},
    });
    expect(await files.migrateLegacy()).toBe(2);
    expect(await files.migrateLegacy()).toBe(0);

    expect([await history("tg:1"), (await files.load("tg:1")).summary, await history("stem")]).toEqual([
      "ab",
      "S",
      "c",
    ]);
    expect(fs.readdirSync(dir)).toEqual(expect.arrayContaining(["any.json.migrated", "bad.json", "other.json"]));
  });

  it("are read in place when they cannot be migrated", async () => {
    const { files } = folder({ "any.json": legacy, ".krill": "a file in the way" });
    expect(await files.migrateLegacy()).toBe(0);
    expect(await files.load(KEY, { aliases: ["tg:1"] })).toMatchObject({ messages: said("ab"), summary: "S" });
  });

  it("do not overwrite a conversation that has moved on", async () => {
    const { files, history } = folder({ "tg_1.json": legacy });
    await append(files, "tg:1", said("c")[0]);
    await files.migrateLegacy();
    expect(await history("tg:1")).toBe("abc");
  });
});
