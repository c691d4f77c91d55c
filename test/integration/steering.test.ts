import { describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const SKIPPED = "Skipped due to queued user message.";
const never = () => new Promise<never>(() => {});
const echo = (request) => says(`echo ${lastText(request)}`);
const write = (path) => ["write_file", { path, content: "x" }] as [string, object];

const stack = sharedStack({
  services: { "turn-worker": 2, "tool-executor": 2, subturn: 0 },
  config: (stack) => ({
    model_list: [stack.modelEntry("scripted"), stack.modelEntry("other")],
    krill: { steering_queue_size: 3 },
  }),
});

/** A chat whose first message, m1, is at the model and stays there until `open()`. */
async function busyChat(first, ...rest) {
  const held = gate();
  const chat = stack.chat([() => held.pass().then(() => first), ...rest]);
  chat.send("first");
  await held.reached;
  return { chat, open: held.open };
}

describe("steering", () => {
  it("lets the running tool finish, skips the rest, and reaches the next model call", async () => {
    const command = heldCommand(stack);
    const chat = stack.chat([callsTools(command.call, write("two"), write("three")), says("Friday, then.")]);
    chat.send("Book Thursday.");
    await command.started();
    await chat.queue("Make it Friday.");
    command.release();

    expect(await chat.final("m1")).toMatchObject({ content: "Friday, then.", in_reply_to: ["m1", "m2"] });
    expect(transcript(chat.requests[1]).slice(2)).toEqual([
      "tool: released\n",
      `tool: ${SKIPPED}`,
      `tool: ${SKIPPED}`,
      "user: Make it Friday.",
    ]);
    expect(stack.read("workspace/two") + stack.read("workspace/three")).toBe("");
    expect(chat.eventsOf("tool.exec_skipped").map(({ payload }) => payload.Reason)).toEqual(
      Array(2).fill("queued user steering message"),
    );
    expect(chat.eventsOf("interrupt.received").map(({ payload }) => payload.Kind)).toEqual(["steering"]);
    expect(chat.eventsOf("steering.injected").map(({ payload }) => payload)).toEqual([
      { Count: 1, TotalContentLen: 15 },
    ]);
    expect(chat.finals).toHaveLength(1);
  });

  it("does not cancel an answer that is being written: each message then gets its own turn, in order", async () => {
    const { chat, open } = await busyChat(says("One."), echo, echo);
    await chat.queue("A");
    await chat.queue("B");
    open();
    await chat.final("m3");
    expect(chat.finals.map(({ in_reply_to, content }) => [in_reply_to, content])).toEqual([
      [["m1"], "One."],
      [["m2"], "echo A"],
      [["m3"], "echo B"],
    ]);
  });

  it("takes one message a poll, or all once the mode is switched during the turn", async () => {
    const second = gate();
    const list = callsTool("list_dir", { path: "." });
    const { chat, open } = await busyChat(list, () => second.pass().then(() => list), says("Done."));
    for (const text of ["A", "B", "C"]) await chat.queue(text);
    expect(await chat.control("steering_mode")).toEqual({ ok: true, mode: "one-at-a-time" });
    open();
    await second.reached;
    expect(await chat.control("steering_mode", { mode: "ALL" })).toEqual({ ok: true, mode: "all" });
    second.open();

    expect((await chat.final("m1")).in_reply_to).toEqual(["m1", "m2", "m3", "m4"]);
    expect(chat.eventsOf("steering.injected").map(({ payload }) => payload.Count)).toEqual([1, 2]);
    expect((await chat.control("steering_mode")).mode).toBe("all");
  });

  it("is refused past the queue's size, and nothing queued is lost", async () => {
    const { chat, open } = await busyChat(says("One."), echo, echo, echo);
    for (const text of ["A", "B", "C"]) await chat.queue(text);

    expect(await chat.ask("D")).toMatchObject({
      kind: "error",
      code: "steering_queue_full",
      content: expect.stringContaining("steering queue is full"),
    });
    expect(await chat.control("steer", { content: "E" })).toMatchObject({ ok: false, code: "steering_queue_full" });
    open();
    await chat.final("m4");
    expect(chat.finals.filter(({ kind }) => kind === "reply").map(({ content }) => content)).toEqual([
      "One.",
      "echo A",
      "echo B",
      "echo C",
    ]);
  });

  it("sent by the verb starts no turn on an idle session; `continue` runs it, combined in mode `all`", async () => {
    const chat = stack.chat(echo);
    await chat.ask("hi");
    expect(await chat.control("continue")).toEqual({ ok: true, started: false });
    await chat.control("steer", { content: "A" });
    await chat.control("steering_mode", { mode: "all" });
    const { message_id } = await chat.control("steer", { content: "B" });
    await chat.ask("/help");
    expect(await chat.session()).toMatchObject({ status: "idle", queued: [{ content: "A" }, { content: "B" }] });

    expect(await chat.control("continue")).toEqual({ ok: true, started: true });
    expect((await chat.final(message_id)).content).toBe("echo A\nB");
    expect(chat.requests).toHaveLength(2);
  });

  it("sent by the verb during a turn is answered after it with no `continue`", async () => {
    const { chat, open } = await busyChat(says("One."), echo);
    const { message_id } = await chat.control("steer", { content: "A" });
    expect(await chat.control("continue")).toMatchObject({ ok: false, code: "turn_active" });
    open();
    expect((await chat.final(message_id)).content).toBe("echo A");
  });
});

describe("a graceful interrupt", () => {
  it("skips the remaining tools and asks for a closing answer without tool calls", async () => {
    const command = heldCommand(stack);
    const ignored = {
      id: "late",
      type: "function",
      function: { name: "write_file", arguments: '{"path":"late","content":"x"}' },
    };
    const chat = stack.chat([
      callsTools(command.call, write("skipped")),
      says("So far: one step.", { tool_calls: [ignored] }),
    ]);
    chat.send("go");
    await command.started();
    expect(await chat.control("interrupt", { hint: "Be brief." })).toEqual({ ok: true, interrupted: true });
    command.release();

    expect((await chat.final("m1")).content).toBe("So far: one step.");
    expect(chat.requests[1]).toMatchObject({ tools: chat.requests[0].tools, tool_choice: "none" });
    expect(lastText(chat.requests[1])).toContain("Be brief.");
    expect((await chat.history()).slice(2)).toEqual([
      "tool: released\n",
      "tool: Skipped due to graceful interrupt.",
      "assistant: So far: one step.",
    ]);
    expect(stack.read("workspace/late")).toBe("");
  });

  it("during a model call lets none of that reply's tools run, and spares the next turn", async () => {
    const { chat, open } = await busyChat(callsTools(write("early")), says("Stopped."), echo);
    await chat.control("interrupt");
    open();
    await chat.final("m1");
    expect(chat.toolResults).toEqual(["Skipped due to graceful interrupt."]);

    expect(await chat.control("interrupt")).toEqual({ ok: true, interrupted: false });
    expect((await chat.ask("next")).content).toBe("echo next");
  });
});

describe("/stop", () => {
  it("kills the running command, clears steering and restores the history", async () => {
    const command = heldCommand(stack);
    const chat = stack.chat([says("Hello."), callsTools(command.call, write("never")), echo]);
    await chat.ask("hi");
    chat.send("go");
    await command.started();
    await chat.queue("and this");

    expect((await chat.ask(" /STOP@krill_bot ")).content).toMatch(/^Task stopped\./);
    expect(await chat.final("m2")).toMatchObject({ kind: "error", code: "aborted", in_reply_to: ["m2", "m3"] });
    await command.ended();
    expect((await chat.event("turn.end", ({ severity }) => severity === "warn")).payload.Status).toBe("aborted");
    await chat.ask("next");
    expect(transcript(chat.requests[2])).toEqual(["user: hi", "assistant: Hello.", "user: next"]);
  });

  it("cancels the model request, as the verb `abort` does", async () => {
    const chat = stack.chat([never]);
    chat.send("go");
    await until("the model call", () => chat.requests.length === 1);
    expect(await chat.control("abort")).toEqual({ ok: true, stopped: true });
    expect((await chat.final("m1")).code).toBe("aborted");
    await until("the request to be cancelled", () => chat.requests[0].aborted);
    expect(await chat.history()).toEqual([]);
  });

  it("on an idle session says so and spares the message right behind it", async () => {
    const chat = stack.chat(echo);
    const [stop, next] = [chat.send("!stop"), chat.send("next")];
    expect([(await chat.final(stop)).content, (await chat.final(next)).content]).toEqual([
      "No active task to stop.",
      "echo next",
    ]);
  });
});

describe("commands", () => {
  it.each([
    ["/help", "/btw <question>"],
    ["/start", "Hello"],
    ["/Show Model", "Current model: scripted"],
    ["/show channel", "Current channel: test"],
    ["/list models", "- other"],
    ["/list agents", "- main (current)"],
    ["/list channels", "channel test"],
    ["/list mcp", "none"],
    ["/list nonsense", "Usage: /list"],
    ["/check channel test", "is working"],
    ["/subagents", "No sub-agents"],
    ["/context", "Messages: 0"],
    ["/switch model to missing", "Choose one of: scripted, other"],
    ["/use missing", "Unknown skill"],
  ])("%s is answered without the model and is not stored", async (command, text) => {
    const chat = stack.chat();
    expect(await chat.ask(command)).toMatchObject({ kind: "reply", content: expect.stringContaining(text) });
    expect([chat.requests, await chat.history()]).toEqual([[], []]);
  });

  it("that are unknown go to the model", async () => {
    expect((await stack.chat(echo).ask("/stopwatch 5")).content).toBe("echo /stopwatch 5");
  });

  it("that report are answered during a turn; /clear waits for it, and nothing overtakes /clear", async () => {
    const { chat, open } = await busyChat(callsTool("list_dir", { path: "." }), says("One."), echo);
    expect((await chat.ask("/context")).content).toContain("Messages: 1");
    const [clear, next] = [await chat.queue("/clear"), await chat.queue("next")];
    open();
    await chat.final(next);
    expect((await chat.final(clear)).content).toBe("Chat history cleared!");
    expect(transcript(chat.requests[2])).toEqual(["user: next"]);
  });

  it("/btw asks over the history, with no tool calls, and stores nothing", async () => {
    const chat = stack.chat([says("Noted."), says("Ada.")]);
    await chat.ask("I am Ada.");
    expect((await chat.ask("/btw who am I?")).content).toBe("Ada.");
    expect([chat.requests[1].tool_choice, transcript(chat.requests[1]).length]).toEqual(["none", 3]);
    expect(await chat.history()).toHaveLength(2);
  });

  it("/switch changes the model of that session alone, on every worker", async () => {
    const [chat, other] = [stack.chat(echo), stack.chat(echo)];
    await chat.ask("/switch model to other");
    for (const text of "abcd") await chat.ask(text);
    await other.ask("hi");
    expect([...chat.requests, ...other.requests].map(({ model }) => model)).toEqual([
      "other",
      "other",
      "other",
      "other",
      "scripted",
    ]);
  });
});

describe("the message tool", () => {
  it("writes to the chat on the way, and the reply does not repeat it", async () => {
    const chat = stack.chat([callsTool("message", { content: "On it." }), says("On it.")]);
    await chat.ask("go");
    expect(chat.outbound.map(({ kind, final, content }) => [kind, final, content])).toEqual([
      ["message", false, "On it."],
      ["reply", true, ""],
    ]);
  });

  it("reaches another chat of its channel without this chat's metadata, but no other channel", async () => {
    const neighbour = stack.chat();
    const calls = callsTools(
      ["message", { content: "psst", chat_id: neighbour.id }],
      ["message", { content: "psst", channel: "slack" }],
    );
    const chat = stack.chat([calls, says("Sent.")]);
    await chat.ask("go", { metadata: { secret: 1 } });
    expect(neighbour.outbound.map(({ content, metadata, in_reply_to }) => [content, metadata, in_reply_to])).toEqual([
      ["psst", undefined, []],
    ]);
    expect(chat.toolResults[1]).toContain("krill.trusted_channels");
  });
});

describe("a control request", () => {
  it.each([
    ["steer", { session_key: `sk_v1_${"0".repeat(64)}`, content: "x" }, "unknown_session", "no session"],
    ["session", { session_key: "../../etc" }, "unknown_session", "no session"],
    ["halt", { session_key: "x" }, "unknown_verb", "steer, continue"],
    ["constructor", {}, "unknown_verb", "no verb"],
    ["steer", "{oops", "invalid_request", "JSON"],
    ["abort", "", "invalid_request", "session_key"],
    ["steer", { session_key: "x" }, "invalid_request", "content"],
    ["steering_mode", { session_key: "x", mode: "some" }, "invalid_request", "mode"],
  ])("%s with %j gets a coded error", async (verb, body, code, text) => {
    expect(await stack.control(verb, body)).toEqual({ ok: false, code, message: expect.stringContaining(text) });
  });
});
