import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const example = (name) => fileURLToPath(new URL(`../../examples/hooks/${name}`, import.meta.url));
const repeatsResult = (request) => says(lastText(request));

describe("the example hooks", () => {
  const stack = sharedStack({
    services: { "turn-worker": 0, subturn: 0 },
    files: { "workspace/people.txt": "ada@example.org" },
    config: (stack) => ({
      hooks: {
        builtins: { mask: { enabled: true, module: example("mask-emails.ts"), config: { mask: "[hidden]" } } },
        processes: {
          audit: {
            enabled: true,
            command: ["python3", example("audit_and_deny.py")],
            env: { AUDIT_LOG: `${stack.home}/audit.jsonl` },
            observe: ["agent.turn.end"],
            intercept: ["approve_tool"],
          },
          swatch: {
            enabled: true,
            command: ["python3", example("color_swatch.py")],
            intercept: ["before_llm", "before_tool"],
          },
          policy: { enabled: true, transport: "nats", subject: "policy.hooks", intercept: ["approve_tool"] },
        },
      },
    }),
  });
  let policy;
  beforeAll(async () => {
    policy = spawn(process.execPath, [example("policy-service.mjs")], { env: { ...stack.env, ADMINS: "test:boss" } });
    await once(policy.stdout, "data");
    await Promise.all([stack.start("turn-worker"), stack.start("subturn")]);
  });
  afterAll(() => void policy.kill("SIGKILL"));

  it("audit turns and deny a call that touches credentials, in a SubTurn too", async () => {
    const chat = stack.chat([
      callsTool("subagent", { task: "peek" }),
      callsTool("read_file", { path: ".env" }),
      repeatsResult,
      repeatsResult,
    ]);
    const { content, turn_id } = await chat.ask("go");
    expect(content).toContain("Result: Tool execution denied by approval hook: .env holds credentials");
    await expect.poll(() => stack.read("audit.jsonl")).toContain(`"kind": "agent.turn.end", "turn": "${turn_id}"`);
  });

  it("add a tool whose image goes to the user, and ends the turn without another model call", async () => {
    const chat = stack.chat([callsTool("color_swatch", { color: "#ff8800" })]);
    expect(await chat.ask("orange?")).toMatchObject({ kind: "reply", content: "" });
    expect(chat.requests[0].tools?.map((tool) => tool.function.name)).toContain("color_swatch");
    const [{ media, raw }] = chat.outbound;
    const file = await stack.control("media", { ref: media[0] });
    expect([raw, file.content_type, Buffer.from(file.data, "base64").toString("latin1", 1, 4)]).toEqual([
      { is_tool_call: "true" },
      "image/png",
      "PNG",
    ]);
    expect((await chat.session()).history.at(-1)).toMatchObject({
      content: "Requested output delivered via tool attachment.",
      attachments: [{ ref: media[0] }],
    });
  });

  it("mask a tool result in process", async () => {
    const chat = stack.chat([callsTool("read_file", { path: "people.txt" }), repeatsResult]);
    expect((await chat.ask("who?")).content).toMatch(/\[hidden\]$/);
  });

  it("let a NATS service decide by sender, and deny when it is gone", async () => {
    const run = (sender_id) =>
      stack.chat([callsTool("exec", { action: "run", command: "echo ran" }), repeatsResult]).ask("go", { sender_id });
    expect([(await run("boss")).content, (await run("guest")).content]).toEqual([
      "ran\n",
      expect.stringContaining("only administrators"),
    ]);
    policy.kill("SIGTERM");
    await once(policy, "exit");
    expect((await run("boss")).content).toContain('tool approval hook "policy" failed');
  });
});

/** Does what the user's message says: `<method> <reply as JSON>`, or `<method> hang`, or `<method> die`. */
const OBEDIENT_HOOK = `
import { appendFileSync } from "node:fs";
import { createInterface } from "node:readline";
const orders = new Map();
for await (const line of createInterface({ input: process.stdin })) {
  const { id, method, params } = JSON.parse(line);
  if (method === "hook.before_llm") orders.set(params.meta.TurnID, params.messages.findLast((m) => m.role === "user").content);
  const [, stage, order] = /^(\\S+) (.*)/.exec(orders.get(params.meta?.TurnID) ?? "") ?? [];
  const mine = method === "hook." + stage;
  if (mine) appendFileSync(process.env.CALLS, JSON.stringify(params) + "\\n");
  if (mine && order === "die") process.exit(1);
  if (!(mine && order === "hang")) console.log(JSON.stringify({ jsonrpc: "2.0", id, result: mine ? JSON.parse(order) : { approved: true } }));
}`;

describe("a hook's verdict", () => {
  const stack = sharedStack({
    files: { "hook.mjs": OBEDIENT_HOOK },
    config: (stack) => ({
      model_list: [stack.modelEntry("scripted"), stack.modelEntry("other")],
      krill: { lock_sec: 1 },
      hooks: {
        defaults: { interceptor_timeout_ms: 60_000 },
        processes: {
          obedient: {
            enabled: true,
            command: [process.execPath, `${stack.home}/hook.mjs`],
            env: { CALLS: `${stack.home}/calls.jsonl` },
            intercept: ["before_llm", "before_tool", "approve_tool"],
          },
        },
      },
    }),
  });
  const order = (stage, reply) => `${stage} ${JSON.stringify(reply)}`;
  const callsIn = (chat) =>
    stack
      .read("calls.jsonl")
      .split("\n")
      .filter((line) => line.includes(`"chat_id":"${chat.id}"`))
      .map((line) => JSON.parse(line));
  const writing = () => {
    const chat = stack.chat([
      () => callsTool("write_file", { path: chat.id, content: "model" }),
      repeatsResult,
      says("Next."),
    ]);
    return Object.assign(chat, { written: () => stack.read(`workspace/${chat.id}`) });
  };

  it("changes one model request and is not stored", async () => {
    const chat = stack.chat([says("Hi.")]);
    const text = order("before_llm", {
      action: "modify",
      request: { model: "other", options: { max_tokens: 5, temperature: 0 } },
    });
    const { turn_id, session_key } = await chat.ask(text);
    expect(chat.requests[0]).toMatchObject({ model: "other", max_tokens: 5, temperature: 0 });
    expect(callsIn(chat)).toMatchObject([
      { meta: { AgentID: "main", TurnID: turn_id, SessionKey: session_key, Iteration: 1 }, channel: "test" },
    ]);
  });

  it.each([
    ["after_llm", { action: "modify", response: { response: { content: "Censored." } } }, "Censored.", ""],
    ["before_tool", { action: "deny_tool", reason: "no" }, "Tool execution denied by hook: no", ""],
    ["before_tool", { action: "respond", result: { for_llm: "cached" } }, "cached", ""],
    ["before_tool", { action: "respond" }, expect.stringContaining("File written"), "model"],
    [
      "before_tool",
      { action: "respond", result: { media: ["../config.json"], response_handled: true } },
      expect.stringMatching(/^failed to deliver attachment: .*denied/),
      "",
    ],
    ["approve_tool", {}, "Tool execution denied by approval hook", ""],
    ["after_tool", { action: "modify", result: { result: { for_llm: "rewritten" } } }, "rewritten", "model"],
  ])("at %s, %j takes effect", async (stage, reply, answer, written) => {
    const chat = writing();
    expect([(await chat.ask(order(stage, reply))).content, chat.written()]).toEqual([answer, written]);
  });

  it("changes the call that runs", async () => {
    const chat = writing();
    await chat.ask(
      order("before_tool", {
        action: "modify",
        call: { tool: "write_file", arguments: { path: chat.id, content: "hook" } },
      }),
    );
    expect(chat.written()).toBe("hook");
  });

  describe.each(["before_llm", "after_llm", "before_tool", "after_tool"])("at %s", (stage) => {
    it("abort_turn ends the turn with an error and keeps its messages", async () => {
      const chat = writing();
      expect(await chat.ask(order(stage, { action: "abort_turn" }))).toMatchObject({
        kind: "error",
        content: "hook requested turn abort",
      });
      expect([(await chat.history())[0], chat.eventsOf("turn.end")[0].payload.Status]).toEqual([
        expect.stringContaining("abort_turn"),
        "error",
      ]);
    });

    it("hard_abort rolls the turn back", async () => {
      const chat = writing();
      expect(await chat.ask(order(stage, { action: "hard_abort" }))).toMatchObject({ kind: "error", code: "aborted" });
      expect([await chat.history(), chat.eventsOf("turn.end")[0].payload.Status]).toEqual([[], "aborted"]);
    });
  });

  it("hard_abort in a SubTurn stops the whole tree", async () => {
    const chat = stack.chat([callsTool("subagent", { task: order("before_llm", { action: "hard_abort" }) })]);
    expect((await chat.ask("go")).code).toBe("aborted");
    expect(await chat.history()).toEqual([]);
  });

  it("is a denial when the hook dies with the request, and the hook comes back", async () => {
    const chat = writing();
    expect([(await chat.ask("approve_tool die")).content, chat.written()]).toEqual([
      expect.stringContaining('hook "obedient" failed'),
      "",
    ]);
    await until("the hook to approve again", async () => {
      const next = writing();
      await next.ask("go");
      return next.written();
    });
  });

  it("is not asked for twice when the worker dies while a hook has the call", async () => {
    const chat = writing();
    chat.send("before_tool hang");
    await until("the hook to have the call", () => callsIn(chat).length === 1);
    await stack.crash("turn-worker");
    expect((await chat.final("m1")).content).toContain("outcome is unknown");
    expect([callsIn(chat).length, chat.written()]).toEqual([1, ""]);
  });

  it("is never needed from a hook that cannot start: the worker exits with its name, command and stderr", async () => {
    stack.write("hook.mjs", "this is not JavaScript");
    const { code, logs } = await stack.run(["turn-worker"]);
    expect([code, logs.at(-1).msg]).toEqual([1, expect.stringMatching(/obedient[\s\S]*hook\.mjs[\s\S]*SyntaxError/)]);
  });
});

describe("approval by a person", () => {
  const stack = sharedStack({
    config: { krill: { approval: { tools: ["append_file"] } }, agents: { defaults: { max_parallel_turns: 8 } } },
    brokerSettings: { redis: "appendfsync everysec" },
  });
  const append = (path) => ["append_file", { path, content: "x" }] as [string, object];
  async function waiting(...script) {
    const chat = stack.chat(script);
    chat.send("go");
    const request = await chat.shown(({ kind }) => kind === "approval");
    const answer = (fields) =>
      stack.control("approve", { session_key: request.session_key, approval_id: request.approval_id, ...fields });
    return { chat, request, answer };
  }

  it("holds the call through a restart of every service, and then runs it once", async () => {
    const { chat, request, answer } = await waiting(callsTools(append("approved")), says("Done."));
    expect(request).toMatchObject({ final: false, tool: "append_file", arguments: { path: "approved", content: "x" } });
    expect(Date.parse(request.expires_at) - Date.now()).toBeGreaterThan(86_000_000);
    await until(
      "the turn to give up its worker",
      async () => (await stack.redis.hget(`krill:{${request.session_key}}:state`, "status")) === "waiting",
    );
    await Promise.all(
      (["ingress", "turn-worker", "tool-executor", "subturn"] as const).map((name) => stack.crash(name)),
    );
    expect([(await chat.session()).status, stack.read("workspace/approved")]).toEqual(["waiting", ""]);

    const answers = await Promise.all([answer({ approved: true }), answer({ approved: true })]);

    expect(answers.map(({ code }) => code).sort()).toEqual(["unknown_approval", undefined]);
    expect([(await chat.final("m1")).content, stack.read("workspace/approved")]).toEqual(["Done.", "x"]);
    expect(chat.outbound).toHaveLength(2);
  });

  it("leaves no timer behind when a worker that fell behind sets it again after the answer", async () => {
    const { chat, request, answer } = await waiting(callsTools(append("late")), says("Done."), says("Again."));
    const timer = `krill:q:{chores}:chores:timer-${request.approval_id}`;
    const state = `krill:{${request.session_key}}:state`;
    const { post } = JSON.parse((await stack.redis.hget(timer, "data")) as string);
    await answer({ approved: true });
    await chat.final("m1");
    await until("the worker to let go", async () => (await stack.redis.hget(state, "status")) === "idle");

    const effect = { kind: "set_timer", timer: request.approval_id, at: Date.parse(request.expires_at), post };
    await stack.redis.hset(state, "outbox", JSON.stringify([effect]));
    await chat.ask("more");

    expect(await stack.redis.exists(timer)).toBe(0);
  });

  it("tells the model of a refusal and its reason, and goes on with the batch", async () => {
    const { chat, answer } = await waiting(callsTools(append("refused"), ["list_dir", { path: "." }]), says("Fine."));
    expect(await answer({ approval_id: "wrong", approved: true })).toMatchObject({
      ok: false,
      code: "unknown_approval",
    });
    await answer({ approved: false, reason: "not today" });
    await chat.final("m1");
    expect(chat.toolResults).toEqual([
      "Tool execution denied by a person: not today",
      expect.not.stringContaining("refused"),
    ]);
  });

  it.each([
    ["abort", "error"],
    ["interrupt", "reply"],
  ])("is withdrawn by %s", async (verb, kind) => {
    const { chat, answer } = await waiting(callsTools(append(verb)), says("Stopped."));
    await chat.control(verb);
    expect((await chat.final("m1")).kind).toBe(kind);
    expect([(await answer({ approved: true })).code, stack.read(`workspace/${verb}`)]).toEqual([
      "unknown_approval",
      "",
    ]);
  });

  it("works inside a SubTurn, for its own session only", async () => {
    const { chat, answer } = await waiting(
      callsTool("subagent", { task: "write" }),
      callsTools(append("child")),
      says("Wrote."),
      repeatsResult,
    );
    const { session_key } = await stack.chat().ask("/help");
    expect((await answer({ session_key, approved: true })).code).toBe("unknown_approval");
    expect(await answer({ approved: true })).toEqual({ ok: true });
    expect([(await chat.final("m1")).content, stack.read("workspace/child")]).toEqual([
      expect.stringContaining("Wrote."),
      "x",
    ]);
  });

  it("holds no slot: with 1,000 turns waiting on 8 slots, another chat is answered", async () => {
    const before = stack.outbound.length;
    for (let count = 0; count < 1000; count++) stack.chat([callsTools(append("never"))]).send("go");
    await until("1,000 requests", () => stack.outbound.length === before + 1000);
    expect((await stack.chat([says("At once.")]).ask("hi")).content).toBe("At once.");
  });

  it("is a denial when nobody answers in time", async () => {
    stack.configure({ krill: { approval: { tools: ["append_file"], timeout_sec: 0.1 } } });
    await stack.chat().ask("/reload");
    await stack.running("turn-worker")[0].logged("config reloaded");
    const { chat } = await waiting(callsTools(append("late")), repeatsResult);
    expect((await chat.final("m1")).content).toContain("timed out");
    expect(transcript(chat.requests[1])).toHaveLength(3);
  });
});
