import { describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import { callsTool, callsTools, fails, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const never = () => new Promise<never>(() => {});
const taskOf = (request) => request.messages[1].content;

/** A script for a tree of turns: each takes its replies from the list under its first user message. */
function tree(scripts) {
  return (request) => {
    const next = scripts[taskOf(request)]?.shift() ?? fails(400, `No reply left for "${taskOf(request)}"`);
    return typeof next === "function" ? next(request) : next;
  };
}
const repeatsResult = (request) => says(lastText(request));
const requestsFor = (chat, task) => chat.requests.filter((request) => taskOf(request) === task);

const SPAWNING_TOOLS = `
import { defineTool, z } from "krill/extend";
export default [
  defineTool({
    name: "spawn_with",
    description: "Starts a SubTurn.",
    parameters: z.object({ config: z.record(z.string(), z.unknown()), wait: z.boolean().default(true) }),
    async run({ config, wait }, { spawnSubTurn }) {
      const result = spawnSubTurn(config);
      return wait ? { ...(await result), silent: true } : "started";
    },
  }),
  defineTool({
    name: "slow_job",
    description: "Answers later.",
    parameters: z.object({}),
    run: () => ({ for_llm: "accepted", async: true, later: Promise.resolve({ for_llm: "job done", for_user: "Your job is done." }) }),
  }),
];`;

describe("with two of each worker", () => {
  const stack = sharedStack({
    services: { "turn-worker": 2, "tool-executor": 2, subturn: 2 },
    files: { "tools.mjs": SPAWNING_TOOLS, "workspace-scout/map.txt": "north" },
    config: (stack) => ({
      model_list: [stack.modelEntry("scripted"), stack.modelEntry("small")],
      agents: {
        defaults: { subturn: { max_concurrent: 2, concurrency_timeout_sec: 1, default_token_budget: 50_000 } },
        list: [
          { id: "main", subagents: { allow_agents: ["scout"] } },
          { id: "scout", model: "small" },
          { id: "vault" },
        ],
      },
      tools: { spawn_status: { enabled: true } },
      krill: { tool_modules: ["tools.mjs"], lock_sec: 1 },
    }),
  });

  it("`subagent` waits for a child that sees none of the history, and counts its tokens", async () => {
    const usage = (total_tokens) => ({ usage: { prompt_tokens: total_tokens, completion_tokens: 0, total_tokens } });
    const chat = stack.chat(
      tree({
        root: [callsTool("subagent", { task: "count", label: "sum" }), repeatsResult],
        count: [says("42", usage(20_000))],
      }),
    );

    const reply = await chat.ask("root");

    expect(reply.content).toBe("Subagent task completed:\nLabel: sum\nResult: 42");
    expect(reply.usage.total_tokens).toBeGreaterThan(20_000);
    expect(transcript(chat.requests[1])).toEqual(["user: count"]);
    expect(chat.outbound).toHaveLength(1);
    const [spawned] = chat.eventsOf("subturn.spawn");
    expect(spawned).toMatchObject({
      scope: { session_key: spawned.payload.ChildID },
      payload: { ParentID: reply.turn_id, ChildID: expect.stringMatching(/^subturn-\d+$/) },
    });
    const ofChild = chat.events.filter(({ correlation }) => correlation.parent_turn_id === reply.turn_id);
    expect(ofChild.map(({ kind }) => kind.slice(6))).toEqual([
      "subturn.spawn",
      "turn.start",
      "llm.request",
      "llm.response",
      "turn.end",
      "subturn.end",
    ]);
    await expect.poll(() => stack.redis.exists(`krill:{${spawned.payload.ChildID}}:state`)).toBe(0);
  });

  it("`delegate` runs as the target agent, in its workspace and on its model", async () => {
    const calls = callsTools(
      ["delegate", { agent_id: "Scout", task: "look" }],
      ["delegate", { agent_id: "vault", task: "x" }],
      ["delegate", { agent_id: "main", task: "x" }],
      ["spawn", { agent_id: "vault", task: "x" }],
    );
    const chat = stack.chat(
      tree({ root: [calls, says("Done.")], look: [callsTool("read_file", { path: "map.txt" }), repeatsResult] }),
    );
    await chat.ask("root");
    expect(chat.toolResults).toEqual([
      expect.stringMatching(/^\[Response from agent "scout"\]\n[\s\S]*north/),
      'not allowed to delegate to agent "vault"',
      "cannot delegate to self",
      "not allowed to spawn agent 'vault'",
    ]);
    expect(requestsFor(chat, "look").map(({ model }) => model)).toEqual(["small", "small"]);
  });

  it("`spawn` returns at once, and a result that comes during the turn is polled into it, once", async () => {
    const chat = stack.chat(
      tree({
        root: [
          callsTool("spawn", { task: "dig", label: "d" }),
          () => chat.event("subturn.end").then(() => says("Still waiting.")),
          repeatsResult,
        ],
        dig: [
          () => until("the parent to go on", () => requestsFor(chat, "root").length === 2).then(() => says("gold")),
        ],
      }),
    );
    await chat.ask("root");
    await chat.ask("/help");
    expect(chat.toolResults).toEqual(["Spawned subagent 'd' for task: dig"]);
    expect(chat.outbound.slice(0, -1).map(({ kind, content }) => [kind, content])).toEqual([
      ["message", "gold"],
      ["message", "Still waiting."],
      ["reply", "[SubTurn Result] gold"],
    ]);
    expect([chat.eventsOf("subturn.result_delivered").length, chat.eventsOf("follow_up.queued").length]).toEqual([
      1, 0,
    ]);
  });

  it("a critical child that outlives its parent reaches the user, and so does its own child", async () => {
    const [child, grandchild] = [gate(), gate()];
    const chat = stack.chat(
      tree({
        root: [
          callsTool("spawn", { task: "dig" }),
          says("Started."),
          callsTool("spawn_status"),
          repeatsResult,
          repeatsResult,
          repeatsResult,
        ],
        dig: [callsTool("spawn", { task: "deeper" }), () => child.pass().then(() => says("gold"))],
        deeper: [() => grandchild.pass().then(() => says("diamonds"))],
      }),
    );
    await chat.ask("root");
    expect((await chat.ask("status?")).content).toMatch(/\[subagent-\d+\] status=running[\s\S]*task: dig/);

    child.open();
    expect(await chat.shown(({ content }) => content === "[System: async:spawn] gold")).toMatchObject({
      kind: "reply",
      in_reply_to: [],
    });
    grandchild.open();
    await chat.shown(({ content }) => content === "[System: async:spawn] diamonds");
    expect(chat.outbound.filter(({ kind }) => kind === "message").map(({ content }) => content)).toEqual([
      "gold",
      "diamonds",
    ]);
    expect(chat.eventsOf("subturn.orphan").map(({ payload }) => payload.Reason)).toEqual([
      "parent_finished",
      "parent_finished",
    ]);
  });

  it("/stop ends a two-deep tree and its command, and leaves the history as it was", async () => {
    const command = heldCommand(stack);
    const chat = stack.chat(
      tree({
        root: [callsTools(["spawn", { task: "aside" }], ["subagent", { task: "one" }])],
        aside: [never],
        one: [callsTool("subagent", { task: "two" })],
        two: [callsTools(command.call)],
      }),
    );
    chat.send("root");
    await command.started();
    await until("the other child's model call", () => requestsFor(chat, "aside").length === 1);
    expect((await chat.session()).status).toBe("waiting");

    await chat.ask("/stop");

    await command.ended();
    await until("its model call to be cancelled", () => requestsFor(chat, "aside")[0].aborted);
    await expect
      .poll(() => chat.eventsOf("turn.end").map(({ payload }) => payload.Status))
      .toEqual(Array(4).fill("aborted"));
    expect(await chat.session()).toMatchObject({
      status: "idle",
      history: [],
      subturns: [{ status: "canceled" }, { status: "canceled" }],
    });
    expect(chat.outbound.map(({ code, kind }) => code ?? kind)).toEqual(["aborted", "reply"]);
  });

  it("a turn at the depth limit cannot spawn", async () => {
    const down = (task) => [callsTool("subagent", { task }), repeatsResult];
    const chat = stack.chat(tree({ root: down("1"), 1: down("2"), 2: down("3"), 3: down("4") }));
    expect((await chat.ask("root")).content).toMatch(
      /Subagent execution failed: sub-turn depth limit exceeded.*subturn_too_deep/,
    );
  });

  it("a child past the concurrency limit waits for a slot, or times out", async () => {
    const first = gate();
    const spawn = (task) => ["spawn", { task }] as [string, object];
    const chat = stack.chat(
      tree({
        root: [
          callsTools(spawn("a"), spawn("b"), ["subagent", { task: "late" }]),
          callsTool("subagent", { task: "next" }),
          says("Done."),
        ],
        a: [() => first.pass().then(() => says(""))],
        b: [never],
        next: [says("had a slot")],
      }),
    );
    chat.send("root");
    await until("the third child to be refused", () => requestsFor(chat, "root").length === 2);
    await until("the fourth to wait", async () =>
      (await chat.session()).subturns.some(({ status }) => status === "queued"),
    );
    first.open();
    await chat.final("m1");
    const results = requestsFor(chat, "root")
      .at(-1)
      .messages.filter(({ role }) => role === "tool");
    expect(results.slice(2).map(({ content }) => content)).toEqual([
      expect.stringMatching(/timeout waiting for concurrency slot.*subturn_concurrency_timeout/),
      expect.stringContaining("had a slot"),
    ]);
    await chat.ask("/stop");
  });

  const viaTool = (config, child, wait = true) =>
    stack.chat(
      tree({
        root: [
          callsTool("spawn_with", { config: { systemPrompt: "task", model: "small", ...config }, wait }),
          repeatsResult,
        ],
        task: child,
      }),
    );

  it.each([
    ["has no model", { model: undefined }, [], /invalid sub-turn config/],
    ["names no known agent", { targetAgentId: "ghost" }, [], /target agent "ghost" not found in registry/],
    ["runs out of time", { timeoutMs: 50 }, [never], /SubTurn failed: .*subturn_timeout/],
    ["meets a failing provider", {}, [fails(401, "no")], /SubTurn failed: LLM call failed/],
    [
      "uses up its tokens",
      {},
      [
        says(null, {
          tool_calls: [{ id: "a", type: "function", function: { name: "list_dir", arguments: '{"path":"."}' } }],
          usage: { total_tokens: 60_000 },
        }),
      ],
      /subturn_token_limit/,
    ],
    [
      "is truncated twice",
      {},
      [says("a", { finish_reason: "length" }), says("b", { finish_reason: "length" }), says("whole")],
      /^whole$/,
    ],
    [
      "overflows twice",
      {},
      [
        fails(400, "prompt is too long: 9 tokens > 8 maximum"),
        fails(400, "prompt is too long: 9 tokens > 8 maximum"),
        says("fits"),
      ],
      /^fits$/,
    ],
  ])("spawnSubTurn gives the true outcome of a child that %s", async (_name, config, child, outcome) => {
    expect((await viaTool(config, child).ask("root")).content).toMatch(outcome);
  });

  it("spawnSubTurn applies each field of its config", async () => {
    const config = {
      actualSystemPrompt: "Speak like a pirate.",
      initialMessages: [{ role: "user", content: "x".repeat(500) }],
      tools: ["list_dir"],
      maxTokens: 77,
      maxContextRunes: 100,
    };
    const chat = viaTool(config, [callsTool("exec", { action: "run", command: "true" }), repeatsResult]);
    expect((await chat.ask("root")).content).toBe('tool "exec" not found');
    const [first, second] = requestsFor(chat, "task");
    expect(first).toMatchObject({ model: "small", max_tokens: 77, tools: [{ function: { name: "list_dir" } }] });
    expect(first.messages[0].content).toContain("Speak like a pirate.");
    expect([transcript(first).length, transcript(second).map((line) => line.split(":")[0])]).toEqual([
      2,
      ["user", "assistant", "tool"],
    ]);
  });

  it("a child that is not critical stops at its next iteration once its parent has finished", async () => {
    const chat = viaTool({}, [() => chat.final("m1").then(() => callsTool("list_dir", { path: "." }))], false);
    await chat.ask("root");
    expect((await chat.event("subturn.end")).payload).toMatchObject({ Status: "completed", Err: null });
    expect(requestsFor(chat, "task").length).toBeLessThanOrEqual(1);
  });

  it("an async tool's result returns to the session that started it", async () => {
    const chat = stack.chat([callsTool("slow_job"), says("Accepted."), repeatsResult]);
    await chat.ask("go");
    await chat.shown(({ kind, content }) => kind === "reply" && content === "[System: async:slow_job] job done");
    expect(chat.outbound.filter(({ kind }) => kind === "message").map(({ content }) => content)).toEqual([
      "Your job is done.",
    ]);
  });

  it("the result arrives once when the workers of parent and child are both killed", async () => {
    const chat = stack.chat(
      tree({
        root: [callsTool("subagent", { task: "work" }), repeatsResult],
        work: [callsTool("append_file", { path: "w.txt", content: "x" }), never, says("finished")],
      }),
    );
    chat.send("root");
    await until("the child's second model call", () => requestsFor(chat, "work").length === 2);
    await Promise.all([stack.crash("turn-worker"), stack.crash("subturn")]);

    expect((await chat.final("m1")).content).toContain("Result: finished");
    expect([stack.read("workspace/w.txt"), chat.eventsOf("subturn.end").length, chat.outbound.length]).toEqual([
      "x",
      1,
      1,
    ]);
  });
});

describe("with one slot in each service", () => {
  const stack = sharedStack({
    files: { "tools.mjs": SPAWNING_TOOLS },
    config: {
      agents: { defaults: { max_parallel_turns: 1 } },
      krill: { max_parallel_tools: 1, tool_modules: ["tools.mjs"] },
    },
  });

  it("a three-deep chain finishes, and another chat is answered while it waits", async () => {
    const deepest = gate();
    const chat = stack.chat(
      tree({
        root: [callsTool("subagent", { task: "1" }), repeatsResult],
        1: [callsTool("spawn_with", { config: { systemPrompt: "2", model: "scripted" } }), repeatsResult],
        2: [callsTool("subagent", { task: "3" }), repeatsResult],
        3: [callsTool("list_dir", { path: "." }), () => deepest.pass().then(() => says("bottom"))],
      }),
    );
    chat.send("root");
    await deepest.reached;
    expect((await stack.chat([says("Meanwhile.")]).ask("hi")).content).toBe("Meanwhile.");
    deepest.open();
    expect((await chat.final("m1")).content).toMatch(/Result: bottom$/);
  });

  it("/stop reaches a turn that is still waiting for a slot", async () => {
    const held = gate();
    const [holder, waiter] = [stack.chat([() => held.pass().then(() => says("Done."))]), stack.chat()];
    holder.send("hold the slot");
    await held.reached;
    await waiter.queue("wait");

    expect((await waiter.ask("/stop")).content).toMatch(/^Task stopped\./);
    expect((await waiter.final("m1")).code).toBe("aborted");
    held.open();
    await holder.final("m1");
    expect(waiter.requests).toEqual([]);
  });

  it("a chat that always has a next message does not starve the others", async () => {
    const held = gate();
    const flood = stack.chat((request) => held.pass().then(() => repeatsResult(request)));
    const other = stack.chat([says("My turn.")]);
    flood.send("0");
    await held.reached;
    for (const text of "12345") await flood.queue(text);
    await other.queue("hi");
    held.open();
    await flood.final("m6");
    const order = stack.outbound
      .filter(({ chat_id }) => chat_id === flood.id || chat_id === other.id)
      .map(({ content }) => content);
    expect(order.slice(0, 3)).toEqual(["0", "My turn.", "1"]);
  });
});
