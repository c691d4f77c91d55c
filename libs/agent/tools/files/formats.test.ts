import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import iconv from "iconv-lite";
import { describe, expect, it } from "vitest";
import { docx, pdf, xlsx } from "../../../../test/support/documents.ts";
import { put, SECRET, scratchHome } from "../../../../test/support/scratch-home.ts";
import { PIXEL, testToolbox } from "../../../../test/support/toolbox.ts";
import { inThread } from "../in-thread.ts";

async function withFile(content: string | Buffer, config = {}) {
  const { workspace, text } = await testToolbox(config);
  const path = put(join(workspace, "file"), content);
  const call = (tool: string, args = {}) => text(tool, { path, ...args });
  const read = async (args = {}) => (await call("read_file", args)).replace(/^.*?\n\n/s, "");
  return { call, read, bytes: () => readFileSync(path) };
}

describe("text", () => {
  it.each([
    ["utf-8", "\ufeff", "Grüße 😀"],
    ["utf-16le", "\ufeff", "Grüße 😀"],
    ["utf-16be", "\ufeff", "你好"],
    ["utf-16le", "", "Grüße"],
    ["utf-16be", "", "Привет"],
    ["utf-32le", "\ufeff", "Grüße"],
    ["windows-1252", "", "café"],
    ["windows-1252", "", "Größe: 5 € – “groß”, it’s 20 °C, ½ m²"],
    ["windows-1252", "", "¿Qué año? Ação, Ærø"],
    ["windows-1252", "", "Hvað segir þú gott í dag?"],
    ["windows-1250", "", "Zażółć gęślą jaźń, proszę się nie spóźnić"],
    ["windows-1251", "", "Привет, это список покупок на неделю"],
    ["windows-1254", "", "Günaydın, toplantı yarın başlıyor"],
    ["cp866", "", "Привет, это список покупок на неделю"],
    ["cp850", "", "José Müller, Zürich, café"],
    ["koi8-r", "", "Привет, это список покупок на неделю"],
    ["windows-1253", "", "Καλημέρα, αυτή είναι η λίστα για την εβδομάδα"],
    ["gbk", "", "你好，这是我们的会议记录"],
    ["big5", "", "你好，這是我們的會議記錄"],
    ["shift_jis", "", "こんにちは、これは会議の記録です"],
    ["euc-kr", "", "안녕하세요, 이것은 회의 기록입니다"],
  ])("in %s with the mark %j is read, edited and added to: %s", async (encoding, mark, words) => {
    const { call, read, bytes } = await withFile(iconv.encode(`${mark}host=old\r\nport=1\r\n${words}\r\n`, encoding));
    expect(await read()).toBe(`host=old\r\nport=1\r\n${words}\r\n`);
    await call("edit_file", { old_text: `port=1\n${words}`, new_text: `${words}\nport=2` });
    await call("append_file", { content: "end\n" });
    expect(bytes()).toEqual(iconv.encode(`${mark}host=old\r\n${words}\r\nport=2\r\nend\r\n`, encoding));
  });

  it("says when its encoding is a guess, and takes a correction", async () => {
    const { call, read } = await withFile(iconv.encode("Iğdır", "windows-1254"));
    expect(await call("read_file")).toContain("a guess");
    expect(await read({ encoding: "windows-1254" })).toBe("Iğdır");
    expect(await read({ encoding: "klingon" })).toContain("not an encoding");
  });

  it("is decoded although its first accent comes late", async () => {
    const { read } = await withFile(Buffer.from(`${"a\n".repeat(50_000)}café`, "latin1"));
    expect(await read({ offset: 100_000 })).toBe("café");
  });

  it("stays UTF-8 with a stray byte, which an edit keeps", async () => {
    const damaged = (end: string) => Buffer.concat([Buffer.from("Grüße "), Buffer.of(0xff), Buffer.from(end)]);
    const { call, bytes } = await withFile(damaged(" für dich"));
    expect(await call("read_file")).toMatch(/not UTF-8.*Grüße \ufffd für/s);
    await call("edit_file", { old_text: "für", new_text: "an" });
    expect(bytes()).toEqual(damaged(" an dich"));
  });

  it.each([
    ["a\rb\rc\r", "a\nb", "x\ny", "x\ry\rc\r"],
    ["a\nb\r\nc\nd\n", "b\nc", "x\ny", "a\nx\r\ny\nd\n"],
    ["a\r\nb\r\n", "\nb\n", "\n", "a\r\n"],
    ["a\r\nb\r\n", "b", "b\nc", "a\r\nb\r\nc\r\n"],
    ["cafe\u0301 au lait", "café", "tea", "tea au lait"],
  ])("%j keeps its line ends when %j becomes %j", async (before, old_text, new_text, after) => {
    const { call, bytes } = await withFile(before);
    await call("edit_file", { old_text, new_text });
    expect(bytes().toString()).toBe(after);
  });

  it("is left alone if its encoding lacks a new character", async () => {
    const { call, bytes } = await withFile(Buffer.from("café", "latin1"));
    expect(await call("edit_file", { old_text: "café", new_text: "茶" })).toContain('windows-1252, which has no "茶"');
    expect(bytes().toString("latin1")).toBe("café");
  });

  it("is numbered by line, and has its secrets filtered, after it is decoded", async () => {
    const { read } = await withFile(iconv.encode(`\ufeffa\r${SECRET}\r`, "utf-16le"), {
      tools: { read_file: { mode: "lines" } },
    });
    expect(await read()).toBe("1|a\n2|[FILTERED]");
  });
});

describe("documents", () => {
  it.each([
    [
      "PDF",
      pdf("Total: 42", ""),
      "--- Page 1 of 2 ---\nTotal: 42\n\n--- Page 2 of 2 ---\n[This page has no text. It may be a scan or a picture.]",
    ],
    [
      "Word",
      docx("Grüße &amp; 2*3", [
        ["Item", "Price"],
        ["Tea", "3"],
      ]),
      "Grüße & 2*3\n\nItem | Price\nTea | 3",
    ],
    [
      "Excel",
      xlsx("Q1", [
        ["Item", "Price", "Due"],
        ["Tea, green", 0.1 + 0.2, { days: 45_292 }],
      ]),
      '--- Sheet "Q1" ---\nItem,Price,Due\n"Tea, green",0.3,2024-01-01',
    ],
  ])("in %s are read as text, and not edited as text", async (_, content, text) => {
    const { call, read, bytes } = await withFile(content);
    expect(await read()).toBe(text);
    expect(await read({ offset: 1, length: 1 })).toBe(text[1]);
    expect(await call("edit_file", { old_text: "Total", new_text: "Sum" })).toContain("not a text file");
    expect(bytes()).toEqual(content);
  });

  it("are named if they are damaged, as is any other binary file", async () => {
    expect(await (await withFile("%PDF-1.7\nnothing")).read()).toContain("is a PDF that cannot be read");
    expect(await (await withFile(PIXEL)).read()).toMatch(/is binary \(image\/png\), 70 bytes.*load_image/);
    expect(await (await withFile(Buffer.alloc(100))).read()).toContain("is binary");
  });

  it.each([
    ["for (;;);", { ms: 100, megabytes: 512 }, "0.1 s"],
    ["for (const all = []; ; ) all.push({});", { ms: 60_000, megabytes: 32 }, "32 MB"],
    ["for (const all = []; ; ) all.push(Buffer.alloc(1e6, 1));", { ms: 60_000, megabytes: 32 }, "32 MB"],
  ])("cannot hold up the executor with %s", async (code, limits, message) => {
    const script = pathToFileURL(put(join((await scratchHome()).dir, "parser.mjs"), code));
    await expect(inThread(script, {}, new AbortController().signal, limits)).rejects.toThrow(message);
  });
});
