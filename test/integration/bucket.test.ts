// A deployment with no shared disk: the stack's home is the executor's, and every other service has an empty one.
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { hashedKey, sessionToken } from "#core/protocol";
import { type Chat, lastText, transcript } from "../support/chat.ts";
import { relayTo } from "../support/relay.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { seaweedProblem } from "../support/seaweed.ts";
import { Stack } from "../support/stack.ts";
import { useSeaweed } from "../support/use-seaweed.ts";
import { ownStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const { server } = useSeaweed();
const PNG = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==";
const echo = (request) => says(lastText(request));
const stateKey = async (chat: Chat) => `krill:{${sessionToken(await chat.key())}}:state`;
const evicted = async (chat: Chat) => {
  const key = await stateKey(chat);
  await until("the session to leave Redis", async () => !(await chat.stack.redis.exists(key)));
};

describe("with no shared disk", () => {
  const DISKLESS = ["ingress", "turn-worker", "subturn"] as const;
  let stack: Stack;
  let relay: Awaited<ReturnType<typeof relayTo>>;
  const homeOf = (name: string) => join(stack.home, "hosts", name);
  const startApart = (name: (typeof DISKLESS)[number]) => {
    mkdirSync(homeOf(name), { recursive: true });
    return stack.start(name, { env: { KRILL_HOME: homeOf(name), KRILL_CONFIG: join(stack.home, "config.json") } });
  };

  beforeAll(async () => {
    if (seaweedProblem) return;
    relay = await relayTo(server().port);
    stack = await Stack.start({
      env: server().env(relay.port),
      services: { ingress: 0, "turn-worker": 0, subturn: 0 },
      files: {
        "workspace/AGENT.md": "---\nname: Marlin\n---\nBe brief.",
        "workspace/skills/knots/SKILL.md": "---\nname: knots\ndescription: Ties knots.\n---\nOver and under.",
        "workspace/report.txt": "All is well.",
      },
      config: {
        agents: { defaults: { max_parallel_turns: 1 } },
        tools: { exec: { enabled: true, allow_remote: true }, message: { media_enabled: true } },
        krill: { idle_evict_sec: 0.5 },
      },
    });
    await Promise.all(DISKLESS.map(startApart));
  });
  afterAll(async () => {
    await stack?.close();
    relay?.close();
  });

  it("shows turns and SubTurns the executor's files and paths, and an edit in the next turn", async () => {
    const remember = callsTool("write_file", { path: "memory/MEMORY.md", content: "Likes tea." });
    const chat = stack.chat([remember, says("Noted."), callsTool("subagent", { task: "Go." }), says("Went."), echo]);
    await chat.ask("I like tea.");
    await chat.ask("Hand it on.");

    const prompts = chat.requests.map(({ messages }) => String(messages[0]?.content));
    for (const text of ["Marlin", "Be brief.", join(stack.workspace, "skills/knots/SKILL.md")]) {
      expect([prompts[0], prompts[3]]).toEqual([expect.stringContaining(text), expect.stringContaining(text)]);
    }
    expect(prompts.slice(0, 4).map((prompt) => prompt.includes("Likes tea."))).toEqual([false, false, true, true]);
    expect(prompts.join()).not.toContain("/hosts/");
  });

  it("carries files from a message to the model and a tool, and from the workspace to a chat", async () => {
    const readTagged = ({ messages }) =>
      callsTool("read_file", { path: /\[file:(.*?)\]/.exec(JSON.stringify(messages.at(-1)))?.[1] });
    const attach = (path: string) => callsTool("message", { content: "Here.", media: [{ path }] });
    const chat = stack.chat([readTagged, attach("report.txt"), attach("../config.json"), says("Done.")]);
    await chat.ask("Read it.", { media: [`data:image/png;base64,${PNG}`, `data:text/csv;base64,${btoa("a,b")}`] });

    expect(JSON.stringify(chat.requests[0]?.messages)).toContain(PNG);
    expect(chat.toolResults).toEqual([
      expect.stringContaining("a,b"),
      expect.any(String),
      expect.stringContaining("access denied"),
    ]);
    const ref = (await chat.shown(({ media }) => media?.length > 0)).media[0];
    expect(atob((await stack.control("media", { ref })).data)).toBe("All is well.");
  });

  it("keeps the bucket's key from commands", async () => {
    const chat = stack.chat([
      callsTool("exec", { action: "run", command: "printenv | grep -o ^AWS_[A-Z_]*" }),
      says("Done."),
    ]);
    await chat.ask("Look.");
    expect(chat.toolResults[0]).toContain("AWS_REGION");
    expect(chat.toolResults[0]).not.toContain("AWS_SECRET_ACCESS_KEY");
  });

  it("loads a session from the bucket, by its alias too, and writes nothing to a worker's home", async () => {
    const chat = stack.chat(echo);
    await chat.ask("one", { session_key: "desk:7" });
    await evicted(chat);
    expect((await stack.control("session", { session_key: "desk:7" })).history).toHaveLength(2);
    await chat.ask("two");
    expect(transcript(chat.requests[1])).toEqual(["user: one", "assistant: one", "user: two"]);

    await evicted(chat);
    const listed = await stack.run(["sessions", "list", "--json", "--search", await chat.key()]);
    expect(JSON.parse(listed.stdout)).toMatchObject([{ status: "archived", messages: 4 }]);
    expect(await stack.run(["sessions", "delete", await chat.key()])).toMatchObject({ code: 0 });
    await chat.ask("three");
    expect(transcript(chat.requests[2])).toEqual(["user: three"]);
    expect(DISKLESS.flatMap((name) => readdirSync(homeOf(name)))).toEqual([]);
    expect(existsSync(join(stack.workspace, "sessions"))).toBe(false);
  });

  it("goes on while the bucket is away, and lets what it cannot load wait without a slot", async () => {
    const cold = stack.chat(echo);
    await cold.ask("old");
    await evicted(cold);
    onTestFinished(relay.mend);
    const cutsOff = (request) => {
      relay.cut();
      return echo(request);
    };
    const warm = stack.chat([cutsOff, echo]);
    await warm.ask("one");
    await warm.event("error", ({ payload }) => payload.Stage === "session_save");

    const stopped = cold.send("never mind");
    await stack.running("turn-worker")[0]?.logged("waiting to load a session");
    expect((await cold.ask("/stop")).content).toBe("Task stopped.");
    expect((await cold.final(stopped)).code).toBe("aborted");
    const waiting = cold.send("new");
    const coldState = await stateKey(cold);
    await until("the session to wait", async () => (await stack.redis.hget(coldState, "status")) === "waiting");
    expect((await warm.ask("two", { session_key: "desk:8" })).content).toBe("two");
    expect([cold.requests.length, await stack.redis.pttl(await stateKey(warm))]).toEqual([1, -1]);

    const [patient, impatient] = [stack.chat(echo), stack.chat(echo)];
    const withFile = patient.send("file", { media: [`data:image/png;base64,${PNG}`] });
    const named = impatient.send("named", { session_key: hashedKey("named") });
    await stack.running("ingress")[0]?.logged("a message waits for the bucket");
    await impatient.ask("/stop");
    expect((await impatient.final(named)).code).toBe("storage_unavailable");

    relay.mend();
    await patient.final(withFile);
    expect(JSON.stringify(patient.requests[0]?.messages)).toContain(PNG);
    await cold.final(waiting);
    expect(transcript(cold.requests[1])).toEqual(["user: old", "assistant: old", "user: new"]);
    await evicted(warm);
    expect(await warm.history()).toEqual(["user: one", "assistant: one", "user: two", "assistant: two"]);
  });

  it("uses the files that it holds while no executor runs, and waits if it holds none", async () => {
    const chat = stack.chat(echo);
    await chat.ask("one");
    await stack.running("tool-executor")[0]?.stop();
    await chat.ask("two");

    await stack.running("turn-worker")[0]?.stop();
    const worker = await startApart("turn-worker");
    const id = chat.send("three");
    await worker.logged("waiting to get the prompt's files from an executor");
    await stack.start("tool-executor");
    await chat.final(id);
    expect(chat.requests.map(({ messages }) => messages[0]?.content.includes("Be brief."))).toEqual([true, true, true]);
  });

  it("refuses a member that would write elsewhere, to start beside an older one, and a move while it runs", async () => {
    const refusal = async (env = {}) => {
      const service = stack.launch("subturn", { env });
      await service.exited;
      return service.logs.at(-1).code;
    };
    expect(await refusal({ KRILL_STORAGE_URL: "" })).toBe("storage_mismatch");
    expect((await stack.run(["storage", "pull"])).stderr).toContain("Stop Krill");

    const older = { id: "older", service: "turn-worker", host: "h", pid: 1, startedAt: 0, active: 0 };
    await stack.redis.hset("krill:{fleet}:members", "older", JSON.stringify({ ...older, seenAt: Date.now() + 60_000 }));
    expect(await refusal()).toBe("older_member");
  });
});

it("moves a home into a bucket and back, whole", async () => {
  const [key, torn] = [hashedKey("summarised"), hashedKey("torn")];
  const line = (content: string) =>
    `${JSON.stringify({ role: "user", content, created_at: "2024-01-02T03:04:05Z" })}\n`;
  const times = { created_at: "2024-01-02T03:04:05Z", updated_at: "2024-02-03T04:05:06Z" };
  const meta = { key, summary: "One.", skip: 1, count: 2, aliases: ["old:1"], ...times, theirs: [1] };
  const stack = await ownStack({
    services: { subturn: 0 },
    files: {
      [`workspace/sessions/${key}.jsonl`]: line("hidden") + line("shown"),
      [`workspace/sessions/${key}.meta.json`]: JSON.stringify(meta),
      [`workspace/sessions/${torn}.jsonl`]: `${line("whole")}{"role":"us`,
      "records/jobs/1.json": "{}",
    },
    config: { krill: { idle_evict_sec: 0.5 } },
  });
  const chat = stack.chat(() => says("Yes."));
  const stopAll = () => Promise.all(stack.processes.map((service) => service.stop()));
  await chat.ask("one", { media: [`data:image/png;base64,${PNG}`] });
  await evicted(chat);
  await stopAll();

  const inHome = stack.env;
  stack.env = { ...inHome, ...server().env() };
  const early = stack.launch("turn-worker");
  await early.exited;
  expect(early.logs.at(-1).msg).toContain("krill storage push");
  expect(await stack.run(["storage", "push"])).toMatchObject({ code: 0, stderr: expect.stringContaining(".damaged") });
  expect(readdirSync(join(stack.workspace, "sessions")).sort()).toEqual([".krill", `${torn}.jsonl.damaged`]);
  expect(readdirSync(join(stack.home, "media"))).toEqual([]);

  await stack.startServices({ subturn: 0 });
  await chat.ask("two");
  expect(JSON.stringify(chat.requests[1]?.messages)).toContain(PNG);
  expect((await stack.control("session", { session_key: "old:1" })).history).toMatchObject([{ content: "shown" }]);
  await stopAll();
  expect(await stack.run(["storage", "pull"])).toMatchObject({ code: 0 });
  expect((await stack.run(["storage", "pull"])).stdout).toBe("Moved 0 items.\n");

  stack.env = inHome;
  expect(JSON.parse(stack.read(`workspace/sessions/${key}.meta.json`))).toMatchObject(meta);
  expect(stack.read(`workspace/sessions/${key}.jsonl`).match(/hidden|shown/g)).toEqual(["hidden", "shown"]);
  expect(stack.read("records/jobs/1.json")).toBe("{}");
  await stack.startServices({ subturn: 0 });
  await chat.ask("three");
  expect(JSON.stringify(chat.requests[2]?.messages)).toContain(PNG);
  await evicted(chat);
  expect(stack.read(`workspace/sessions/${await chat.key()}.jsonl`).match(/"role"/g)).toHaveLength(6);
}, 120_000);
