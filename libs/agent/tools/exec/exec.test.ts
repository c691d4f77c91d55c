import { existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { itSandboxed } from "../../../../test/support/bubblewrap.ts";
import { put, SECRET } from "../../../../test/support/scratch-home.ts";
import { testToolbox } from "../../../../test/support/toolbox.ts";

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
    for (const result of [await exec("ls", { cwd: dir }), await exec(`ls ${dir}`)]) {
      expect(result).toEqual({ for_llm: "Command blocked by safety guard (path outside working dir)", is_error: true });
    }
  });

  it("ends endless output at the deadline, which the model cannot extend", async () => {
    const { exec } = await setUp({ tools: { exec: { timeout_seconds: 1 } } });
    const { for_llm } = await exec("yes", { timeout: 600 });
    expect(for_llm).toMatch(/^Command timed out after 1s\n.*y\ny\n.*truncated, \d+ more bytes\)$/s);
    expect(for_llm.length).toBeLessThan(10_200);
  });

  it("keeps errors and the exit code when it cuts output, and leaves no half of a secret", async () => {
    const { exec, workspace } = await setUp();
    put(join(workspace, "log"), `${"x".repeat(9985)}${SECRET}${"y".repeat(5000)}`);
    const { for_llm } = await exec("cat log; echo why >&2; exit 1");
    expect(for_llm).toMatch(/x\[FILTERED\]\nSTDERR:\nwhy\n.*truncated.*code 1\]$/s);
  });

  it("stops when its turn is aborted", async () => {
    const { exec, workspace } = await setUp();
    const controller = new AbortController();
    const running = exec("touch started; sleep 600", {}, { signal: controller.signal });
    await expect.poll(() => existsSync(join(workspace, "started"))).toBe(true);
    controller.abort();
    expect(await running).toMatchObject({ is_error: true, for_llm: expect.stringContaining("was stopped") });
  });

  it("refuses background jobs, and remote channels if told to", async () => {
    const { exec } = await setUp({ tools: { exec: { allow_remote: false } } });
    const local = { context: { channel: "cli", chat_id: "1" } };
    expect((await exec("echo hi")).for_llm).toContain("allow_remote");
    expect((await exec("echo hi", {}, local)).for_llm).toBe("hi\n");
    for (const args of [{ background: "true" }, { pty: true }, { action: "poll" }]) {
      expect((await exec("echo hi", args, local)).for_llm).toContain("not supported");
    }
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
    const content = `cat ${workspace}/scoped/writer/file $TMPDIR/file ${workspace}/sessions/* 2>&-; true`;
    const seenBy = async (sessionKey) => {
      await run("write_file", { path: "script", content }, { sessionKey });
      return (await exec("sh script", {}, { sessionKey })).for_llm;
    };
    expect(await seenBy("writer")).toBe("diary\ndraft\n");
    expect(await seenBy("reader")).toBe("(no output)");
  });
});
