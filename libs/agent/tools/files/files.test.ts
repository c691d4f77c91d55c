import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, it } from "vitest";
import { put, SECRET, scratchHome } from "../../../../test/support/scratch-home.ts";
import { PIXEL, testToolbox } from "../../../../test/support/toolbox.ts";
import { appendToFile, createFile, replaceFile, withFile, withFolder } from "./pinned.ts";

const bodyOf = (page: string) => page.slice(page.indexOf("\n\n") + 2);
const denied = { is_error: true, for_llm: expect.stringContaining("access denied") };

describe("read_file", () => {
  it("pages through a file without splitting a character", async () => {
    const { workspace, text } = await testToolbox({ tools: { read_file: { max_read_file_size: 10 } } });
    const content = "añ😀b€😀😀 and more";
    put(join(workspace, "a.txt"), content);
    const pages = [];
    for (let offset = "0"; offset; offset = /offset=(\d+)/.exec(pages.at(-1))?.[1]) {
      pages.push(await text("read_file", { path: "a.txt", offset: Number(offset), length: 999 }));
    }
    expect(pages.map(bodyOf).join("")).toBe(content);
    expect(pages[0]).toMatch(/^\[file: a.txt \| total: 28 bytes \| read: bytes 0-7\]/);
    expect(pages.at(-1)).toContain("END OF FILE");
    expect(await text("read_file", { path: "a.txt", offset: 999 })).toContain("END OF FILE");
  });

  it("gives away no part of a secret, however the pages fall", async () => {
    const { workspace, text } = await testToolbox();
    put(join(workspace, "a.txt"), `<<<${SECRET}>>>`);
    for (let offset = 0; offset < SECRET.length + 6; offset++) {
      expect(bodyOf(await text("read_file", { path: "a.txt", offset, length: 5 }))).toMatch(/^<*(\[FILTERED\])?>*$/);
    }
  });

  it("numbers lines in line mode, and says where to go on", async () => {
    const { workspace, text } = await testToolbox({ tools: { read_file: { mode: "lines", max_read_file_size: 30 } } });
    put(join(workspace, "a.txt"), `one\r\ntwo\n\n${"x".repeat(40)}\nlast`);
    put(join(workspace, "a.png"), PIXEL);
    const read = (args) => text("read_file", { path: "a.txt", ...args });
    expect(await read({})).toMatch(/start_line=4.*\n\n1\|one\n2\|two\n3\|$/);
    expect(bodyOf(await read({ start_line: 2, max_lines: 1 }))).toBe("2|two");
    expect(await read({ start_line: 4 })).toMatch(/was cut.*start_line=5.*\n\n4\|x{30}$/);
    expect(await read({ start_line: 5 })).toMatch(/END OF FILE.*\n\n5\|last$/);
    expect(await read({ start_line: 6 })).toMatch(/END OF FILE.*\]$/);
    expect(await read({ path: "a.png" })).toContain("binary");
  });

  it("answers at once for what is missing or not a file", async () => {
    const { workspace, text } = await testToolbox();
    expect(await text("read_file", { path: "gone" })).toContain("gone not found");
    expect(await text("read_file", { path: "." })).toContain("is a directory");
    execFileSync("mkfifo", [join(workspace, "pipe")]);
    expect(await text("read_file", { path: "pipe" })).toContain("not a regular file");
    expect(await text("append_file", { path: "pipe", content: "x" })).toContain("not a regular file");
  });
});

describe("changing files", () => {
  it("writes, appends, edits and lists", async () => {
    const { workspace, text } = await testToolbox();
    expect(await text("list_dir", { path: "." })).toBe("(empty directory)");
    expect(await text("write_file", { path: "a/b/c.txt", content: "one " })).toBe("File written: a/b/c.txt");
    expect(await text("append_file", { path: "a/b/c.txt", content: "two" })).toBe("Appended to a/b/c.txt");
    expect(await text("edit_file", { path: "a/b/c.txt", old_text: "one", new_text: "$&" })).toBe(
      "File edited: a/b/c.txt",
    );
    expect(readFileSync(join(workspace, "a/b/c.txt"), "utf8")).toBe("$& two");
    await text("append_file", { path: "a/z.txt", content: "" });
    expect(await text("list_dir", { path: "a" })).toBe("DIR:  b\nFILE: z.txt\n");
  });

  it("replaces a file only when told to, and keeps its mode", async () => {
    const { workspace, text } = await testToolbox();
    const path = put(join(workspace, "run.sh"), "old", 0o750);
    expect(await text("write_file", { path, content: "new" })).toContain("overwrite");
    await text("write_file", { path, content: "new", overwrite: true });
    expect([readFileSync(path, "utf8"), statSync(path).mode & 0o777]).toEqual(["new", 0o750]);
    expect(readdirSync(workspace)).toEqual(["run.sh"]);
  });

  it("edits only a text that occurs once, and leaves other bytes alone", async () => {
    const { workspace, text } = await testToolbox();
    const path = put(join(workspace, "a"), Buffer.from("café a a", "latin1"));
    expect(await text("edit_file", { path, old_text: " a", new_text: "" })).toContain("appears 2 times");
    expect(await text("edit_file", { path, old_text: "b", new_text: "" })).toContain("not found");
    await text("edit_file", { path, old_text: "a a", new_text: "b" });
    expect(readFileSync(path, "latin1")).toBe("café b");
  });

  it("loses none of several edits made at once", async () => {
    const { workspace, run } = await testToolbox();
    const path = put(join(workspace, "a"), "abcde");
    await Promise.all([..."abcde"].map((old_text) => run("edit_file", { path, old_text, new_text: "-" })));
    expect(readFileSync(path, "utf8")).toBe("-----");
  });
});

describe("the workspace boundary", () => {
  it("holds against dots, absolute paths, look-alike folders and links", async () => {
    const { dir, workspace, run } = await testToolbox();
    const outside = put(join(dir, "outside/file"), "private");
    mkdirSync(workspace);
    symlinkSync(dirname(outside), join(workspace, "link"));
    symlinkSync(join(dir, "outside/new"), join(workspace, "dangling"));
    for (const path of [
      "../../outside/file",
      outside,
      `${workspace}-2/file`,
      "link/file",
      "link/new/file",
      "dangling",
    ]) {
      expect(await run("read_file", { path })).toEqual(denied);
      expect(await run("write_file", { path, content: "x", overwrite: true })).toEqual(denied);
      expect(await run("send_file", { path })).toEqual(denied);
    }
    expect(await run("list_dir", { path: "link" })).toEqual(denied);
  });

  it("holds when a folder becomes a link after the check", async () => {
    const { dir, workspace } = await scratchHome();
    const outside = put(join(dir, "outside/sub/file"), "private");
    mkdirSync(workspace);
    symlinkSync(join(dir, "outside"), join(workspace, "was-a-folder"));
    const checked = join(workspace, "was-a-folder/sub");
    const uses = [
      () => withFile(join(checked, "file"), (file) => file.readFile()),
      () => withFolder(checked, async () => {}),
      () => createFile(join(checked, "new/file"), "x"),
      () => appendToFile(join(checked, "file"), "x"),
      () => replaceFile(join(checked, "file"), "x"),
    ];
    for (const use of uses) await expect(use()).rejects.toThrow("the path changed");
    expect([readdirSync(dirname(outside)), readFileSync(outside, "utf8")]).toEqual([["file"], "private"]);
  });

  it("lets a link lead elsewhere inside the workspace", async () => {
    const { workspace, text } = await testToolbox();
    symlinkSync(put(join(workspace, "real"), "old"), join(workspace, "link"));
    await text("edit_file", { path: "link", old_text: "old", new_text: "new" });
    expect(readFileSync(join(workspace, "real"), "utf8")).toBe("new");
  });

  it("opens for the paths that the config allows, each in its own direction", async () => {
    const { dir, run, text } = await testToolbox((dir) => ({
      tools: { allow_read_paths: [`^${dir}/in/`], allow_write_paths: [`^${dir}/out/`] },
    }));
    const path = put(join(dir, "in/file"), "seen");
    expect(await text("read_file", { path })).toContain("seen");
    expect(await run("append_file", { path, content: "x" })).toEqual(denied);
    await run("write_file", { path: join(dir, "out/file"), content: "x" });
    expect(existsSync(join(dir, "out/file"))).toBe(true);
  });

  it.each(["agent", "session"])("lets skills be read and not changed, under %s scope", async (workspace_scope) => {
    const { dir, home, workspace, run, text } = await testToolbox({
      krill: { workspace_scope },
      tools: { exec: { enabled: false } },
    });
    const shared = put(join(home, "skills/tea/SKILL.md"), "seen");
    const own = put(join(workspace, "skills/own/SKILL.md"), "seen");
    put(join(dir, "repo/notes/more.md"), "seen");
    symlinkSync(dirname(put(join(dir, "repo/SKILL.md"), "seen")), join(home, "skills/linked"));
    symlinkSync(dirname(put(join(dir, "outside/file"), "private")), join(home, "skills/planted"));
    for (const path of [shared, own, join(home, "skills/linked/SKILL.md"), join(home, "skills/linked/notes/more.md")])
      expect(await text("read_file", { path })).toContain("seen");
    expect(await run("append_file", { path: shared, content: "x" })).toEqual(denied);
    expect(await run("read_file", { path: join(home, "skills/planted/file") })).toEqual(denied);
  });

  it("still shuts out the config and the media store when it is off", async () => {
    const { dir, home, media, run, text } = await testToolbox({
      agents: { defaults: { restrict_to_workspace: false } },
    });
    const { path } = await media.put({ bytes: Buffer.from("attached"), owner: "slack" });
    expect(await text("read_file", { path: put(join(dir, "file"), "seen") })).toContain("seen");
    expect(await text("read_file", { path })).toContain("attached");
    expect(await run("read_file", { path: join(home, "config.json") })).toEqual(denied);
    expect(await run("write_file", { path: join(home, ".security.yml"), content: "" })).toEqual(denied);
    expect(await run("list_dir", { path: media.dir })).toEqual(denied);
  });

  it("keeps sessions from each other and from the archive under session scope, whatever else is allowed", async () => {
    const { workspace, run, text } = await testToolbox({
      agents: { defaults: { restrict_to_workspace: false, allow_read_outside_workspace: true } },
      krill: { workspace_scope: "session" },
      tools: { exec: { enabled: false }, allow_read_paths: [".*"] },
    });
    put(join(workspace, "sessions/a.jsonl"), "{}");
    await run("write_file", { path: "diary", content: "mine" }, { sessionKey: "other" });
    expect(await text("read_file", { path: "diary" }, { sessionKey: "other" })).toContain("mine");
    for (const path of ["../other/diary", "../../sessions/a.jsonl"])
      expect(await run("read_file", { path })).toEqual(denied);
    expect(await run("list_dir", { path: ".." })).toEqual(denied);
  });
});

describe("media tools", () => {
  it("send a file to the user under the name given", async () => {
    const { workspace, media, run } = await testToolbox();
    const result = await run("send_file", { path: put(join(workspace, "a.txt"), "Hi"), filename: "report.txt" });
    expect(result.response_handled).toBe(true);
    expect(await media.info(result.media[0])).toMatchObject({ filename: "report.txt", owner: "slack", size: 2 });
  });

  it("load real images only, and nothing too large", async () => {
    const { workspace, media, run, text } = await testToolbox({ agents: { defaults: { max_media_size: 100 } } });
    const result = await run("load_image", { path: put(join(workspace, "a"), PIXEL) });
    expect(await media.dataUrl(result.media[0])).toMatch(/^data:image\/png/);
    expect(await text("load_image", { path: put(join(workspace, "b.png"), "text") })).toContain("not a PNG");
    expect(await text("send_file", { path: put(join(workspace, "c"), "x".repeat(101)) })).toContain("too large");
  });
});
