import { describe, expect, it } from "vitest";
import { itSandboxed } from "../support/bubblewrap.ts";
import { lastText } from "../support/chat.ts";
import { countProcesses } from "../support/scratch-home.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";

/** A chat whose model passes each message to `exec` as its arguments, and answers with the result. */
function shell(stack) {
  const chat = stack.chat((request) =>
    request.messages.at(-1).role === "tool"
      ? says(lastText(request))
      : callsTool("exec", JSON.parse(/\{.*\}/.exec(lastText(request))[0])),
  );
  const text = async (args: object): Promise<string> => (await chat.ask(JSON.stringify(args))).content;
  const exec = async (args: object) => JSON.parse(await text(args));
  const start = async (command: string, more = {}) => {
    const { sessionId } = await exec({ command, background: "true", ...more });
    let printed = "";
    const act = async (action: string, args = {}) => {
      const result = await exec({ action, sessionId, ...args });
      printed += result.output ?? "";
      return result;
    };
    return { sessionId, act, output: expect.poll(() => act("read").then(() => printed), { interval: 100 }) };
  };
  return { text, exec, start };
}

describe("a background job", () => {
  const stack = sharedStack({
    services: { subturn: 0, "tool-executor": 2 },
    config: { tools: { exec: { max_background_jobs: 2 } } },
  });

  it("takes input, gives each piece of output once, and reports its exit, whichever executor is asked", async () => {
    const { start, exec, text } = shell(stack);
    const { sessionId, act, output } = await start("echo ready >&2; read name; echo hello $name; exit 3");
    expect(await exec({ action: "list" })).toMatchObject({ sessions: [{ id: sessionId, status: "running" }] });
    await act("write", { data: "Ada" });
    await act("send-keys", { keys: "Enter" });
    await output.toBe("ready\nhello Ada\n");
    await expect.poll(() => act("poll")).toEqual({ sessionId, status: "done", exitCode: 3 });
    expect(await text({ action: "write", sessionId, data: "x" })).toContain("already exited");
  });

  it("is its own session's, which may run only so many and can kill them", async () => {
    const [mine, other] = [shell(stack), shell(stack)];
    const { sessionId, act } = await mine.start("sleep 7001");
    await mine.start("sleep 7002");
    expect(await mine.text({ command: "sleep 7003", background: true })).toContain("may run 2");
    expect(await other.text({ action: "kill", sessionId })).toContain("not found");
    expect(await other.exec({ action: "list" })).toEqual({ sessions: [] });
    await act("kill");
    await expect.poll(() => countProcesses("sleep 7001")).toBe(0);
    expect(await mine.exec({ command: "true", background: true })).toMatchObject({ status: "running" });
  });

  it("keeps the start and the end of a flood", async () => {
    const { act } = await shell(stack).start("seq 1 2000000");
    await expect.poll(async () => (await act("poll")).status).toBe("done");
    const { output } = await act("read");
    expect(output).toMatch(/^1\n2\n.*truncated, 148\d{5} more bytes.*\n2000000\n$/s);
  });

  it("is guarded, and so is what is written to a shell", async () => {
    const { start, text } = shell(stack);
    expect(await text({ command: "cat ../absent", background: true })).toContain("safety guard");
    const { sessionId } = await start("sh");
    expect(await text({ action: "write", sessionId, data: "cat ../absent\n" })).toContain("safety guard");
  });
});

itSandboxed("a job has a terminal inside the sandbox, and the model is told when its executor dies", async () => {
  const stack = await ownStack({
    services: { subturn: 0 },
    files: { "workspace/ask": "trap 'echo interrupted' INT; cat ../config.json; stty size; read line; sleep 7004" },
    config: { isolation: { enabled: true } },
  });
  const { act, output } = await shell(stack).start("exec sh ask", { pty: true });
  await output.toMatch(/No such file.*40 120\n/s);
  await act("send-keys", { keys: "ctrl-c" });
  await expect.poll(async () => countProcesses("sleep 7004")).toBe(1);

  await stack.crash("tool-executor");
  await expect.poll(() => countProcesses("sleep 7004")).toBe(0);
  await expect
    .poll(() => act("poll"), { interval: 1000 })
    .toMatchObject({ status: "done", error: expect.stringContaining("has stopped") });
});
