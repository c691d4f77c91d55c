// Promises 6 and 7: nothing is forgotten in silence, and what one message can cause is bounded.
import { describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const results = (request) => request.messages.filter(({ role }) => role === "tool");
const afterTool = (request) => request.messages.at(-1).role === "tool";
const task = (request) => request.messages[1].content;
const sh = (command) => callsTool("exec", { action: "run", command });

describe("with a small window", () => {
  const stack = sharedStack({
    config: {
      agents: { defaults: { context_window: 8192, max_tokens: 2048, subturn: { max_concurrent: 3 } } },
      krill: { limits: { model_calls_per_message: 60, follow_up_depth: 2, subturns_per_session: 6 } },
    },
  });

  it("a call with long arguments runs once, and costs no history", async () => {
    const chat = stack.chat((request) => {
      if (task(request) === lastText(request) || results(request).length > 0) return says("Done.");
      return callsTool("append_file", { path: "essay", content: `${"word ".repeat(4000)}\n` });
    });
    await chat.ask("I am Ada.");
    await chat.ask("Write.");
    expect(stack.read("workspace/essay").match(/\n/g)).toHaveLength(1);
    expect(JSON.parse(chat.requests[2].messages.at(-2).tool_calls[0].function.arguments)).toEqual({
      path: "essay",
      content: expect.stringContaining("[truncated"),
    });
    expect(chat.eventsOf("context.compress")).toEqual([]);
  });

  it("a steering message that cannot fit is refused, and the turn goes on", async () => {
    const held = gate();
    const chat = stack.chat([() => held.pass().then(() => sh("echo paid")), says("Paid.")]);
    const first = chat.send("Pay.");
    await held.reached;
    const log = await chat.queue("log ".repeat(20_000));
    const small = await chat.queue("By card.");
    held.open();
    expect(await chat.final(log)).toMatchObject({ code: "context_overflow", in_reply_to: [log] });
    expect(await chat.final(first)).toMatchObject({ content: "Paid.", in_reply_to: [first, small] });
  });

  it("a message in another thread gets its own turn", async () => {
    const held = gate();
    const chat = stack.chat([() => held.pass().then(() => sh("true")), says("For A."), says("For B.")]);
    chat.send("A", { topic_id: "A" });
    await held.reached;
    const other = await chat.queue("B", { topic_id: "B" });
    held.open();
    expect(await chat.final(other)).toMatchObject({ content: "For B.", topic_id: "B", in_reply_to: [other] });
  });

  it("a call that keeps failing in one way ends the turn, with its cause", async () => {
    const chat = stack.chat(() => sh("cat report.csv"));
    expect((await chat.ask("Go.")).content).toMatch(/"exec" failed in the same way 8 times.*report\.csv/s);
    expect(chat.requests).toHaveLength(8);
    expect(chat.toolResults.at(-1)).toContain("failed in the same way 7 times");
  });

  it.each([
    ["whose output changes", (round) => sh(`echo x >> polls; wc -l polls; exit ${Number(round < 11)}`)],
    ["between new steps that work", (round) => (round % 2 ? sh("false") : sh(`echo ${round}`))],
  ])("failing calls %s go on", async (_, next) => {
    const chat = stack.chat(() => (chat.requests.length > 20 ? says("Done.") : next(chat.requests.length)));
    expect((await chat.ask("Go.")).content).toBe("Done.");
  });

  it("background work that always leads to more of itself stops, and its last result is kept", async () => {
    const chat = stack.chat(async (request) => {
      if (task(request) !== "Try.")
        return afterTool(request) || lastText(request) === "Well?"
          ? says("Trying.")
          : callsTool("spawn", { task: "Try." });
      const child = chat.requests.filter((other) => task(other) === "Try.").length;
      await until("the parent's answer", () => chat.finals.length === child);
      return says("It failed.");
    });
    chat.send("Go.");
    expect(await chat.shown(({ kind }) => kind === "error")).toMatchObject({ code: "message_budget", in_reply_to: [] });
    expect(chat.finals).toHaveLength(4);
    await chat.ask("Well?");
    expect(transcript(chat.requests.at(-1)).at(-2)).toContain("It failed.");
  });

  it("a tree of SubTurns keeps within the message's model calls and the session's slots", async () => {
    let [running, most] = [0, 0];
    const chat = stack.chat(async () => {
      most = Math.max(most, ++running);
      await chat.session();
      running--;
      return callsTools(...Array(3).fill(["spawn", { task: `More ${chat.requests.length}.` }]));
    });
    expect((await chat.ask("Go.")).code).toBe("message_budget");
    await until(
      "the tree to end",
      async () => (await stack.redis.hget(`krill:{${await chat.key()}}:state`, "status")) === "idle",
    );
    expect(chat.requests.length).toBeLessThanOrEqual(60);
    expect(most).toBeLessThanOrEqual(6 + 1);
    expect(chat.eventsOf("subturn.spawn").length).toBeGreaterThan(3);
  });

  it("/clear ends background work, whose result stays out", async () => {
    const held = gate();
    const chat = stack.chat((request) => {
      if (task(request) === "Dig.") return held.pass().then(() => says("Old news."));
      return lastText(request) === "Start." ? callsTool("spawn", { task: "Dig." }) : says("Fine.");
    });
    await chat.ask("Start.");
    await held.reached;
    await chat.ask("/clear");
    await until("the SubTurn's call to be dropped", () => chat.requests.some(({ aborted }) => aborted));
    await chat.ask("New.");
    expect(await chat.history()).toEqual(["user: New.", "assistant: Fine."]);
  });
});

describe("with one slot", () => {
  const stack = sharedStack({
    services: { "tool-executor": 0 },
    config: { agents: { defaults: { max_parallel_turns: 1 } } },
  });

  it("a chat that always has another command lets others in", async () => {
    const held = gate();
    const order = [];
    const hog = stack.chat(() => held.pass().then(() => order.push("hog") && says("Aside.")));
    const meek = stack.chat(() => order.push("meek") && says("Hello."));
    hog.send("/btw 1");
    await held.reached;
    const ids = [await hog.queue("/btw 2"), await hog.queue("/btw 3"), await hog.queue("/btw 4")];
    await meek.queue("Hi.");
    held.open();
    await hog.final(ids[2]);
    expect(order.at(-1)).toBe("hog");
  });

  it("a result that was on its way starts no turn after /stop", async () => {
    const [child, hogging] = [gate(), gate()];
    const chat = stack.chat((request) => {
      if (task(request) === "Dig.") return child.pass().then(() => says("Found."));
      return lastText(request) === "Start." ? callsTool("spawn", { task: "Dig." }) : says("Fine.");
    });
    await chat.ask("Start.");
    stack.chat(() => hogging.pass().then(() => says("Done."))).send("Hog.");
    await hogging.reached;
    child.open();
    await chat.event("turn.end", ({ scope }) => scope.turn_id.startsWith("subturn"));
    await until("the result", async () => (await stack.redis.llen(`krill:{${await chat.key()}}:mailbox`)) > 0);
    await chat.ask("/stop");
    hogging.open();
    await chat.ask("Next.");
    expect(chat.requests.filter((request) => JSON.stringify(request).includes("async:spawn"))).toEqual([]);
  });
});

describe("a reload", () => {
  const approval = { approval: { tools: ["append_file"] } };
  const guests = {
    list: [{ id: "main" }, { id: "guest" }],
    dispatch: { rules: [{ agent: "guest", when: { channel: "open" } }] },
  };
  const stack = sharedStack({ services: { subturn: 0 }, config: { agents: guests, krill: approval } });

  it.each([
    ["an agent", { list: [{ id: "main" }] }],
    ["the whole list", {}],
  ])("that removes %s ends the open turn", async (_, agents) => {
    stack.configure({ agents: guests, krill: approval });
    await stack.chat().ask("/reload");
    const chat = stack.chat([callsTool("append_file", { path: "note", content: "x" })], { channel: "open" });
    const id = chat.send("Write.");
    const { session_key, approval_id } = await chat.shown(({ kind }) => kind === "approval");
    stack.configure({ agents, krill: approval });
    expect((await stack.chat().ask("/reload")).content).toBe("Config reloaded.");
    await stack.control("approve", { session_key, approval_id, approved: true });
    expect((await chat.final(id)).code).toBe("unknown_agent");
    expect(stack.read("workspace/note") + stack.read("workspace-guest/note")).toBe("");
  });

  it("that a process refuses is an error that names it", async () => {
    stack.configure({ krill: { tool_modules: ["no-such-module.ts"] } });
    expect(await stack.chat().ask("/reload")).toMatchObject({
      code: "reload_failed",
      content: expect.stringMatching(/tool-executor on .*no-such-module/),
    });
  });
});

it("a failed summary counts against the cap, and is not tried after every turn", async () => {
  const stack = await ownStack({
    services: { "tool-executor": 0, subturn: 0 },
    config: { agents: { defaults: { summarize_message_threshold: 4 } } },
    model: () => says("", { usage: { prompt_tokens: 1_000_000 } }),
  });
  const chat = stack.chat(() => says("Fine."));
  for (const text of "123") await chat.ask(text);
  const state = async () => JSON.parse(await stack.redis.hget(`krill:{${await chat.key()}}:state`, "journal"));
  await until("the summary's cost", async () => (await state()).preferences.spent.tokens > 3_000_000);
  for (const text of "456") await chat.ask(text);
  expect(stack.model.requests.length - chat.requests.length).toBe(3);
});

it("a SubTurn whose job Redis has lost is started by its parent's next message", async () => {
  const stack = await ownStack({ services: { "tool-executor": 0, subturn: 0 } });
  const chat = stack.chat([callsTool("subagent", { task: "Work." }), says("Worked."), says("Done.")]);
  const id = chat.send("Go.");
  const jobs = () => stack.redis.keys("krill:q:{subturns}:*");
  await until("the job", async () => (await jobs()).some((key) => /subturn-\d/.test(key)));
  await until(
    "the parent to wait",
    async () => (await stack.redis.hget(`krill:{${await chat.key()}}:state`, "status")) === "waiting",
  );
  await stack.redis.del(await jobs());
  await stack.start("subturn");
  chat.send("Are you there?");
  expect((await chat.final(id)).content).toBe("Done.");
});
