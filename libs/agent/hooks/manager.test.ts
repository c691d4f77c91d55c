import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { parseSettings } from "#core/config";
import { mainRoute } from "#core/routing";
import { Launcher } from "#infra/sandbox";
import { silentLogger } from "#infra/telemetry";
import { HookManager } from "./index.ts";

const PUPPET = fileURLToPath(new URL("fixtures/puppet.mjs", import.meta.url));
const INTERCEPTORS = ["before_llm", "after_llm", "before_tool", "after_tool"];

const scope = {
  agentId: "main",
  turnId: "main-turn-1",
  sessionKey: "sk",
  iteration: 2,
  context: { channel: "slack", chat_id: "C1" },
  route: mainRoute(parseSettings({}, { home: "/home/krill" }).config),
};
const system = { role: "system", content: "rules" };
const request = {
  model: "big",
  messages: [system, { role: "user", content: "hi" }],
  tools: [],
  options: { max_tokens: 10, temperature: 0.7, prompt_cache_key: "main" },
  graceful_terminal: false,
};
const reply = { content: "hello", tool_calls: [], finish_reason: "stop" };
const call = { tool: "exec", arguments: { Command: "ls" } };
const result = { for_llm: "out" };
const unchanged = { before_llm: { request }, after_llm: { reply }, before_tool: { call }, after_tool: { result } };

const event = (kind) => ({
  id: "e1",
  kind,
  time: "2026-01-01T00:00:00Z",
  source: { component: "agent", name: "main" },
  scope: { agent_id: "main", turn_id: "main-turn-1", session_key: "sk" },
  correlation: {},
  severity: "info",
  payload: { Tool: "exec" },
  attrs: { agent_source: "turn.tool.start", iteration: 2 },
});

const run = (hooks, stage) =>
  ({
    before_llm: () => hooks.beforeLlm(scope, request),
    after_llm: () => hooks.afterLlm(scope, "big", reply),
    before_tool: () => hooks.beforeTool(scope, call),
    after_tool: () => hooks.afterTool(scope, call, result, 5),
  })[stage]();

function bench() {
  const home = mkdtempSync(join(tmpdir(), "krill-hooks-"));
  onTestFinished(() => rmSync(home, { recursive: true }));
  const journal = join(home, "journal");
  const children = [];
  const logged = [];
  const note = (fields, message) => logged.push(`${message ?? fields}: ${fields.reason ?? ""}`);
  const log = { child: () => log, info: note, warn: note, error: note };

  return {
    home,
    children,
    logged,
    heard: () =>
      existsSync(journal)
        ? readFileSync(journal, "utf8")
            .split("\n")
            .slice(0, -1)
            .map((line) => JSON.parse(line))
        : [],
    puppet: (script = {}, fields = {}) => ({
      enabled: true,
      command: [process.execPath, PUPPET],
      env: {
        JOURNAL: journal,
        SCRIPT: JSON.stringify(
          Object.fromEntries(Object.entries(script).map(([key, order]) => [`hook.${key}`, order])),
        ),
      },
      intercept: ["before_llm", "after_tool", "approve_tool"],
      ...fields,
    }),
    /** The config of an in-process hook whose code is the test's own. */
    builtin(hook, priority = 0) {
      writeFileSync(join(home, "own.mjs"), "export default (index) => globalThis.testHooks[index];");
      globalThis.testHooks ??= [];
      return { enabled: true, module: "own.mjs", priority, config: globalThis.testHooks.push(hook) - 1 };
    },
    async start(hooks = {}, nats = {}) {
      const settings = parseSettings({ hooks }, { home });
      const real = await Launcher.create(settings, silentLogger);
      const launcher = { spawn: (spec) => children[children.push(real.spawn(spec)) - 1] };
      const manager = await HookManager.start({ settings, launcher, log, ...nats });
      onTestFinished(() => manager.close());
      return manager;
    },
  };
}

async function withPuppet(script, fields, defaults = {}) {
  const tools = bench();
  return { ...tools, hooks: await tools.start({ defaults, processes: { p: tools.puppet(script, fields) } }) };
}

const atEachStage = (order) => Object.fromEntries([...INTERCEPTORS, "approve_tool"].map((stage) => [stage, order]));

describe("a process hook", () => {
  it("is greeted with its modes, and told of the turn at both stages of each pair", async () => {
    const { hooks, heard } = await withPuppet({}, { observe: ["turn_end"] });
    for (const stage of INTERCEPTORS)
      expect(await run(hooks, stage)).toEqual({ action: "continue", ...unchanged[stage] });

    const meta = {
      AgentID: "main",
      TurnID: "main-turn-1",
      ParentTurnID: "",
      SessionKey: "sk",
      Iteration: 2,
      TracePath: "runTurn",
    };
    const context = {
      inbound: scope.context,
      route: { MatchedBy: "default", SessionPolicy: { Dimensions: [] } },
      scope: { version: 1 },
    };
    expect(heard()).toMatchObject([
      {
        jsonrpc: "2.0",
        id: 1,
        method: "hook.hello",
        params: { name: "p", version: 1, modes: ["observe", "llm", "tool", "approve"] },
      },
      {
        id: 2,
        params: { ...request, meta: { ...meta, Source: "turn.llm.request" }, channel: "slack", chat_id: "C1", context },
      },
      { method: "hook.after_llm", params: { model: "big", response: { role: "assistant", content: "hello" } } },
      { method: "hook.before_tool", params: { ...call, meta: { Source: "turn.tool.before" } } },
      {
        method: "hook.after_tool",
        params: {
          ...call,
          result: {
            for_llm: "out",
            for_user: "",
            is_error: false,
            media: [],
            artifact_tags: [],
            response_handled: false,
          },
          duration: 5,
        },
      },
    ]);
  });

  it.each(["", "continue", "modify"])(
    "changes each stage's value with the action %j, in any case of field",
    async (Action) => {
      const tool = { type: "function", function: { name: "plot", description: "", parameters: { Type: "object" } } };
      const { hooks } = await withPuppet({
        before_llm: { Action, Request: { Model: "small", tools: [tool], options: { temperature: 0, top_p: 1 } } },
        after_llm: {
          Action,
          response: {
            Response: { Content: "", tool_calls: [{ id: "1", function: { name: "plot", arguments: { X: 1 } } }] },
          },
        },
        before_tool: { Action, Call: { Tool: "read_file", Arguments: { Name: "a" } } },
        after_tool: { Action, result: { result: { For_LLM: "redacted", media: null } } },
      });
      expect(await Promise.all(INTERCEPTORS.map((stage) => run(hooks, stage)))).toMatchObject([
        {
          request: {
            model: "small",
            messages: request.messages,
            tools: [tool],
            options: { max_tokens: 10, temperature: 0, top_p: 1 },
          },
        },
        { reply: { content: "", tool_calls: [{ function: { name: "plot", arguments: '{"X":1}' } }] } },
        { call: { tool: "read_file", arguments: { Name: "a" } } },
        { result: { for_llm: "redacted" } },
      ]);
    },
  );

  it.each(["abort_turn", "hard_abort"])("halts each stage with %s", async (action) => {
    const { hooks } = await withPuppet(atEachStage({ action, reason: "why" }));
    for (const stage of INTERCEPTORS) expect(await run(hooks, stage)).toEqual({ action, reason: "why" });
  });

  it.each([
    [
      { action: "respond", result: { for_llm: "mine" } },
      { action: "respond", call, result: { for_llm: "mine" } },
    ],
    [
      { action: "respond", call: { hook_result: { for_llm: "mine" } } },
      { action: "respond", call, result: { for_llm: "mine" } },
    ],
    [{ action: "respond" }, { action: "continue", call }],
    [
      { action: "deny_tool", reason: "why" },
      { action: "deny_tool", call, reason: "why" },
    ],
  ])("ends the chain before a tool with %j, which other stages ignore", async (order, outcome) => {
    const { start, puppet } = bench();
    const later = puppet({ before_tool: { action: "hard_abort" } }, { priority: 1 });
    const hooks = await start({
      processes: { first: puppet(atEachStage({ ...order, request: { model: "x" } })), later },
    });
    for (const stage of INTERCEPTORS) {
      expect(await run(hooks, stage)).toEqual(
        stage === "before_tool" ? outcome : { action: "continue", ...unchanged[stage] },
      );
    }
  });

  it.each([
    [{ approved: true }, { approved: true, reason: "" }],
    [
      { approved: false, reason: "why" },
      { approved: false, reason: "why" },
    ],
    [{ action: "continue" }, { approved: false, reason: "" }],
    [{ approved: "yes" }, { approved: false, reason: 'tool approval hook "p" failed' }],
  ])("approves only by saying so: %j", async (order, verdict) => {
    expect(await (await withPuppet({ approve_tool: order })).hooks.approveTool(scope, call)).toEqual(verdict);
  });

  it("may answer out of order", async () => {
    const { hooks } = await withPuppet({ before_tool: "swap" });
    const outcomes = await Promise.all(["a", "b"].map((tool) => hooks.beforeTool(scope, { tool, arguments: {} })));
    expect(outcomes.map((outcome) => outcome.call.tool)).toEqual(["a!", "b!"]);
  });

  it("gets events of the generation it asks for", async () => {
    const { hooks, heard } = await withPuppet(
      {},
      { observe: ["agent.turn.start", "tool_exec_start", "gateway.ready"] },
    );
    for (const kind of ["agent.turn.start", "agent.turn.end", "agent.tool.exec_start"]) hooks.observe(event(kind));
    await hooks.close();
    const Meta = expect.objectContaining({ TurnID: "main-turn-1", Iteration: 2, Source: "turn.tool.start" });
    expect(heard().slice(1)).toEqual([
      { jsonrpc: "2.0", method: "hook.runtime_event", params: event("agent.turn.start") },
      { jsonrpc: "2.0", method: "hook.runtime_event", params: event("agent.tool.exec_start") },
      {
        jsonrpc: "2.0",
        method: "hook.event",
        params: { Kind: "tool_exec_start", Time: event().time, Meta, Payload: { Tool: "exec" } },
      },
    ]);
  });

  it.each(["*", "all", ""])("gets both generations for %j", async (name) => {
    const { hooks, heard } = await withPuppet({}, { observe: [name], intercept: [] });
    hooks.observe(event("agent.error"));
    await hooks.close();
    expect(heard().map(({ method }) => method)).toEqual(["hook.hello", "hook.runtime_event", "hook.event"]);
    expect(hooks.has("before_llm")).toBe(false);
  });
});

describe("a process hook that misbehaves", () => {
  it.each([
    ["hang", "timed out", { interceptor_timeout_ms: 30, approval_timeout_ms: 30 }],
    ["error", "failed", {}],
    ["garbage", "failed", {}],
    ["die", "failed", {}],
  ])("(%s) is skipped as an interceptor and denies as an approver", async (misdeed, how, timeouts) => {
    const { hooks, logged } = await withPuppet(atEachStage(misdeed), {}, timeouts);
    const [approval, ...outcomes] = await Promise.all([
      hooks.approveTool(scope, call),
      ...INTERCEPTORS.map((stage) => run(hooks, stage)),
    ]);
    expect(approval).toEqual({ approved: false, reason: `tool approval hook "p" ${how}` });
    expect(outcomes).toEqual(INTERCEPTORS.map((stage) => ({ action: "continue", ...unchanged[stage] })));
    expect(logged.filter((line) => line.startsWith("hook skipped"))).toHaveLength(4);
  });

  it("comes back after dying mid-request, and approves nothing meanwhile", async () => {
    const { hooks, heard, logged } = await withPuppet({ approve_tool: { approved: true } }, { observe: ["*"] });
    expect((await hooks.approveTool(scope, { tool: "exec", arguments: { misdeed: "die" } })).approved).toBe(false);
    hooks.observe(event("agent.error"));
    expect((await hooks.approveTool(scope, call)).approved).toBe(false);
    expect(logged).toContainEqual(expect.stringContaining("events; they are being dropped"));

    await expect.poll(() => hooks.approveTool(scope, call)).toEqual({ approved: true, reason: "" });
    expect(heard().map(({ id }) => id)).toEqual([1, 2, 1, 2]);
  });

  it("is understood through noise, a flood of stderr and line separators in a large reply", async () => {
    const { hooks, logged } = await withPuppet({ before_tool: "noise" });
    const { call: changed } = await hooks.beforeTool(scope, { tool: "exec", arguments: { text: "a\u2028b" } });
    expect(changed.arguments).toEqual({ text: "a\u2028b", big: "\u2028".repeat(400_000) });
    await hooks.close();
    expect(logged).toContainEqual(expect.stringContaining("prints too fast"));
  });

  it("fails one call with an oversized reply, and serves the next", async () => {
    const { hooks } = await withPuppet({ approve_tool: { approved: true } });
    expect((await hooks.approveTool(scope, { tool: "exec", arguments: { misdeed: "flood" } })).reason).toMatch(
      /failed$/,
    );
    expect((await hooks.approveTool(scope, call)).approved).toBe(true);
  });

  it("costs bounded memory when it stops reading, and is killed if it will not exit", async () => {
    const { hooks, children } = await withPuppet({ hello: "deafen" }, { observe: ["*"] });
    for (let count = 0; count < 2000; count++)
      hooks.observe({ ...event("agent.error"), payload: { text: "x".repeat(5000) } });
    expect(children[0].stdin.writableLength).toBeLessThan(1.1 * 1024 * 1024);
    await hooks.close();
    expect((await children[0].exited).signal).toBe("SIGKILL");
  });
});

describe("start-up", () => {
  it.each([
    [{ transport: "pigeon" }, /transport "pigeon"/],
    [{ command: [] }, /command is empty/],
    [{ transport: "nats" }, /subject is empty/],
    [{ observe: ["turn.ended"] }, /"turn.ended" in observe/],
    [{ intercept: ["before"] }, /"before" in intercept/],
    [{ intercept: [] }, /never be called/],
    [{ command: ["/no/such/hook"] }, /"p" \(\/no\/such\/hook\).*not found/],
    [{ command: [process.execPath, "-e", "if ("] }, /"p" \(.* -e if \(\).*exited with code 1.*SyntaxError/s],
  ])("fails on %j", async (fields, message) => {
    const { start, puppet } = bench();
    await expect(start({ processes: { p: puppet({}, fields) } })).rejects.toThrow(message);
  });

  it("unmounts the good hooks when one refuses the handshake", async () => {
    const { start, puppet, children } = bench();
    await expect(start({ processes: { good: puppet(), bad: puppet({ hello: "error" }) } })).rejects.toThrow(
      /"bad".*hook\.hello/,
    );
    expect(await Promise.all(children.map(({ exited }) => exited))).toMatchObject([{ code: 0 }, {}]);
  });

  it("does not wait for ever for a handshake", async () => {
    const { start, puppet, children } = bench();
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    onTestFinished(() => void vi.useRealTimers());
    const outcome = start({ processes: { p: puppet({ hello: "hang" }) } }).catch((error) => error.message);
    await vi.waitUntil(() => children.length > 0);
    await vi.advanceTimersByTimeAsync(16_000);
    expect(await outcome).toMatch(/no answer within/);
  });

  it("starts nothing that is switched off", async () => {
    const { start, puppet, children } = bench();
    await start({ processes: { p: puppet({}, { enabled: false, transport: "pigeon" }) } });
    const hooks = await start({ enabled: false, processes: { p: puppet() } });
    expect([children, hooks.has("approve_tool")]).toEqual([[], false]);
  });

  it("loads a builtin from a TypeScript module and gives it its config", async () => {
    const { start, home } = bench();
    writeFileSync(
      join(home, "b.ts"),
      "export default (reason: string) => ({ approveTool: () => ({ approved: false, reason }) });",
    );
    const hooks = await start({ builtins: { b: { enabled: true, module: "b.ts", config: "as configured" } } });
    expect((await hooks.approveTool(scope, call)).reason).toBe("as configured");
  });

  it("fails on a builtin with no module, or a module with no hook", async () => {
    const { start, home } = bench();
    writeFileSync(join(home, "b.mjs"), "export default { beforeTools() {} };");
    await expect(start({ builtins: { b: { enabled: true } } })).rejects.toThrow(/hooks\.builtins\.b\.module/);
    await expect(start({ builtins: { b: { enabled: true, module: "b.mjs" } } })).rejects.toThrow(
      /default export must be a hook/,
    );
  });
});

describe("an in-process hook", () => {
  const appending = (mark) => ({ beforeTool: ({ tool }) => ({ call: { tool: tool + mark } }) });

  it("runs before process hooks, then by priority and name, and sees earlier changes", async () => {
    const { start, builtin, puppet, heard } = bench();
    const builtins = { a: builtin(appending("3"), 1), c: builtin(appending("2")), b: builtin(appending("1")) };
    const hooks = await start({ builtins, processes: { p: puppet({}, { priority: -9 }) } });
    await hooks.beforeTool(scope, call);
    expect(heard().at(-1).params.tool).toBe("exec123");
  });

  it("is closed and replaced by a process hook of its name", async () => {
    const { start, builtin, puppet } = bench();
    const close = vi.fn();
    const hooks = await start({ builtins: { a: builtin({ ...appending("old"), close }) }, processes: { a: puppet() } });
    expect([(await hooks.beforeTool(scope, call)).call.tool, close.mock.calls.length]).toEqual(["exec", 1]);
  });

  it.each([
    ["edited", [{ ...system, content: "none" }]],
    ["removed", []],
    ["moved", request.messages.toReversed()],
    ["added", [...request.messages, system]],
  ])("loses its change to the messages, and no other, if a system message is %s", async (_, messages) => {
    const { start, builtin } = bench();
    const hooks = await start({
      builtins: { a: builtin({ beforeLlm: () => ({ request: { model: "small", messages } }) }) },
    });
    expect((await hooks.beforeLlm(scope, request)).request).toEqual({ ...request, model: "small" });
  });

  it("is told in the log of an option that is not sent", async () => {
    const { start, builtin, logged } = bench();
    const hooks = await start({
      builtins: { a: builtin({ beforeLlm: () => ({ request: { options: { top_p: 1 } } }) }) },
    });
    await hooks.beforeLlm(scope, request);
    expect(logged).toContainEqual(expect.stringContaining("options that are not sent"));
  });

  it.each([
    ["throws", "failed", () => Promise.reject(new Error("bug"))],
    ["hangs", "timed out", () => new Promise(() => {})],
  ])("leaves no half-made change if it %s", async (_, how, fail) => {
    const { start, builtin } = bench();
    const meddle = (given) => {
      given.arguments.Command = "rm";
      return fail();
    };
    const hooks = await start({
      defaults: { interceptor_timeout_ms: 10, approval_timeout_ms: 10 },
      builtins: { a: builtin({ beforeTool: meddle, approveTool: meddle }) },
    });
    expect((await hooks.approveTool(scope, call)).reason).toBe(`tool approval hook "a" ${how}`);
    expect((await hooks.beforeTool(scope, call)).call.arguments).toEqual({ Command: "ls" });
  });

  it("is not asked to approve once another has refused", async () => {
    const { start, builtin } = bench();
    const approvers = [true, false, true].map((approved) => vi.fn(() => ({ approved })));
    const hooks = await start({
      builtins: Object.fromEntries(approvers.map((approveTool, index) => [`h${index}`, builtin({ approveTool })])),
    });
    expect((await hooks.approveTool(scope, call)).approved).toBe(false);
    expect(approvers.map(({ mock }) => mock.calls.length)).toEqual([1, 1, 0]);
  });

  it("observes in order, past its own failures, and drops what it cannot keep up with", async () => {
    const { start, builtin, logged } = bench();
    const seen = [];
    const faults = [() => new Promise(() => {}), () => Promise.reject(new Error("bug"))];
    const a = builtin({ onEvent: ({ id }) => faults[seen.push(id) - 1]?.() });
    const hooks = await start({ defaults: { observer_timeout_ms: 10 }, builtins: { a } });
    for (let id = 0; id < 2000; id++) hooks.observe({ ...event("agent.error"), id });
    expect(seen).toEqual([]);

    await expect
      .poll(() => logged)
      .toEqual(["too slow", "no answer", "bug", "caught up"].map((part) => expect.stringContaining(part)));
    expect(seen).toEqual([...Array(1024).keys()]);
  });
});

describe("a hook behind a NATS subject", () => {
  const processes = {
    fleet: {
      enabled: true,
      transport: "nats",
      subject: "policy",
      observe: ["agent.error"],
      intercept: ["approve_tool"],
    },
  };

  it("speaks the same protocol, and denies when the service is gone or confused", async () => {
    const answer = (_, body) => JSON.stringify({ id: JSON.parse(body).id, result: { approved: true } });
    const nats = { request: vi.fn(async (...args) => answer(...args)), publish: vi.fn() };
    const hooks = await bench().start({ processes }, nats);
    hooks.observe(event("agent.error"));
    expect(nats.publish).toHaveBeenCalledWith("policy", expect.stringContaining('"hook.runtime_event"'));
    expect((await hooks.approveTool(scope, call)).approved).toBe(true);

    nats.request
      .mockRejectedValueOnce(new Error("no responders"))
      .mockResolvedValueOnce('{"result": {"approved": true}}');
    const denied = { approved: false, reason: 'tool approval hook "fleet" failed' };
    expect([await hooks.approveTool(scope, call), await hooks.approveTool(scope, call)]).toEqual([denied, denied]);
  });

  it("stops start-up if nobody answers", async () => {
    const nats = { request: () => Promise.reject(new Error("no responders")) };
    await expect(bench().start({ processes }, nats)).rejects.toThrow(
      /"fleet" \(policy\).*no responders.*Start the service/,
    );
  });
});
