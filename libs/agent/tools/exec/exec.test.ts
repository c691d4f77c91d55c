import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { sessionToken } from "#core/protocol";
import { itSandboxed } from "../../../../test/support/bubblewrap.ts";
import { put, SECRET } from "../../../../test/support/scratch-home.ts";
import { PIXEL, testToolbox } from "../../../../test/support/toolbox.ts";

async function setUp(config: Parameters<typeof testToolbox>[0] = {}) {
  const box = await testToolbox(config);
  const exec = (command: string, args = {}, context = {}) =>
    box.run("exec", { action: "run", command, ...args }, context);
  return { ...box, exec };
}

describe("exec", () => {
  it.each([
    ["echo out", { for_llm: "out\n" }],
    ["cat", { for_llm: "(no output)" }],
    ["sleep 60 & echo done", { for_llm: "done\n" }],
    [
      "echo out; echo err >&2; exit 3",
      { for_llm: "out\n\nSTDERR:\nerr\n\n\n[Command exited with code 3]", is_error: true },
    ],
    [
      "echo out >/dev/stdout; echo err >/dev/stderr; exit 3",
      { for_llm: "out\n\nSTDERR:\nerr\n\n\n[Command exited with code 3]", is_error: true },
    ],
  ])("reports %s", async (command, result) => {
    expect(await (await setUp()).exec(command)).toEqual(result);
  });

  it("runs in the workspace or a folder of it, and nowhere else", async () => {
    const { exec, workspace, dir } = await setUp();
    put(join(workspace, "sub/file"), "");
    expect((await exec("pwd")).for_llm).toBe(`${workspace}\n`);
    expect((await exec("ls", { cwd: "sub" })).for_llm).toBe("file\n");
    expect((await exec("cd sub; ls; cd ..; ls")).for_llm).toBe("file\nsub\n");
    for (const result of [await exec("ls", { cwd: dir }), await exec(`ls ${dir}`)]) {
      expect(result).toEqual({
        for_llm: `Command blocked by safety guard (path outside working dir): ${dir}`,
        is_error: true,
      });
    }
  });

  it("ends endless output at the deadline, which the model cannot extend", async () => {
    const { exec } = await setUp({ tools: { exec: { timeout_seconds: 1 } } });
    const { for_llm } = await exec("yes", { timeout: 600 });
    expect(for_llm).toMatch(/^Command timed out after 1s\n.*y\ny\n.*truncated, \d+ more bytes\).*y\ny\n?$/s);
    expect(for_llm.length).toBeLessThan(10_200);
  });

  it("keeps the start, the end, errors and the exit code when it cuts output", async () => {
    const { exec } = await setUp();
    const { for_llm } = await exec("seq 1 200000; echo 3 tests FAILED; echo why >&2; exit 1");
    expect(for_llm).toMatch(/^1\n2\n.*truncated.*200000\n3 tests FAILED\n\nSTDERR:\nwhy\n.*code 1\]$/s);
  });

  it("leaves no half of a secret where it cuts", async () => {
    const { exec, workspace } = await setUp();
    put(join(workspace, "log"), `${"x".repeat(4985)}${SECRET}${"y".repeat(9000)}${SECRET}${"z".repeat(4985)}`);
    expect((await exec("cat log")).for_llm).toMatch(/^x+\[FILTERED\]y*\n.*truncated.*\ny*\[FILTERED\]z+$/);
  });

  it.each([
    ["\x1b[1;31mred\x1b[0m \x1b]0;a title\x07plain\r\n", "red plain\n"],
    ["10%\r50%\r100%\ndone\n", "100%\ndone\n"],
    ["N\bNAME\n", "NAME\n"],
    ["./a\0./b\0./c\0./d\0", "./a\n./b\n./c\n./d\n"],
    [Buffer.from("café\n", "latin1"), "café\n"],
    [PIXEL, "[70 bytes of binary output are left out]\n"],
  ])("shows %j as plain text", async (printed, shown) => {
    const { exec, workspace } = await setUp();
    put(join(workspace, "log"), printed);
    expect((await exec("cat log")).for_llm).toBe(shown);
  });

  it("stops when its turn is aborted", async () => {
    const { exec, workspace } = await setUp();
    const controller = new AbortController();
    const running = exec("touch started; sleep 600", {}, { signal: controller.signal });
    await expect.poll(() => existsSync(join(workspace, "started"))).toBe(true);
    controller.abort();
    expect(await running).toMatchObject({ is_error: true, for_llm: expect.stringContaining("was stopped") });
  });

  it("refuses remote channels if told to", async () => {
    const { exec } = await setUp({ tools: { exec: { allow_remote: false } } });
    const local = { context: { channel: "cli", chat_id: "1" } };
    expect((await exec("echo hi")).for_llm).toContain("allow_remote");
    expect((await exec("echo hi", {}, local)).for_llm).toBe("hi\n");
  });
});

// The commands are in scripts, which the guard does not read: these tests are of the sandbox alone.
describe("sandboxed exec", () => {
  itSandboxed("works in a workspace outside the home, and sees no more than that", async () => {
    const { exec, dir, workspace } = await setUp((dir) => ({
      isolation: { enabled: true },
      agents: { defaults: { workspace: join(dir, "project") } },
    }));
    put(join(workspace, "script"), `touch made; cat ${put(join(dir, "outside"), "private")}`);
    expect((await exec("sh script")).for_llm).toContain("No such file");
    expect(existsSync(join(workspace, "made"))).toBe(true);
  });

  itSandboxed("shows a session its own files, and not another's or the archive", async () => {
    const { exec, run, workspace } = await setUp({
      isolation: { enabled: true },
      krill: { workspace_scope: "session" },
    });
    put(join(workspace, "sessions/a.jsonl"), "archived");
    await exec("echo diary >file; echo draft >$TMPDIR/file", {}, { sessionKey: "writer" });
    const content = `cat ${workspace}/scoped/${sessionToken("writer")}/file $TMPDIR/file ${workspace}/sessions/* 2>&-; true`;
    const seenBy = async (sessionKey) => {
      await run("write_file", { path: "script", content }, { sessionKey });
      return (await exec("sh script", {}, { sessionKey })).for_llm;
    };
    expect(await seenBy("writer")).toBe("diary\ndraft\n");
    expect(await seenBy("reader")).toBe("(no output)");
  });
});
