import { describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import { API_KEY } from "../support/stack.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);

const stack = sharedStack({
  services: { "turn-worker": 2, subturn: 0 },
  config: { krill: { shards: 3, limits: { message_bytes: 50_000 } }, agents: { defaults: { max_tool_iterations: 3 } } },
  files: { "workspace/notes.txt": "buy milk" },
  model: echo,
});

describe("a message", () => {
  it("is answered through a tool, with its metadata and the tokens used", async () => {
    const chat = stack.chat([callsTool("read_file", { path: "notes.txt" }), says("Milk.")]);

    const reply = await chat.ask("What is in notes.txt?", {
      metadata: { thread: 7 },
      unknown_field: 1,
      topic_id: null,
    });

    expect(reply).toMatchObject({
      kind: "reply",
      final: true,
      channel: "test",
      chat_id: chat.id,
      agent_id: "main",
      session_key: expect.stringMatching(/^sk_v1_[0-9a-f]{64}$/),
      turn_id: expect.stringMatching(/^main-turn-\d+$/),
      in_reply_to: ["m1"],
      content: "Milk.",
      media: [],
      metadata: { thread: 7 },
    });
    expect(reply.usage.total_tokens).toBeGreaterThan(0);
    expect(chat.toolResults).toEqual([expect.stringContaining("buy milk")]);
    expect(chat.requests[0].headers.authorization).toBe(`Bearer ${API_KEY}`);
    expect(chat.events.map(({ kind }) => kind.replace("agent.", ""))).toEqual([
      "turn.start",
      "llm.request",
      "llm.response",
      "tool.exec_start",
      "tool.exec_end",
      "llm.request",
      "llm.response",
      "turn.end",
    ]);
    expect(chat.events[0].on).toBe(`krill.events.${reply.session_key}.agent.turn.start`);
    expect(chat.events.at(-1)).toMatchObject({
      source: { component: "agent", name: "main" },
      scope: { session_key: reply.session_key, turn_id: reply.turn_id, message_id: "m1" },
      payload: { Status: "completed", Iterations: 2, FinalContent: "Milk.", ToolKinds: ["read_file"] },
    });
  });

  it("is shown to the model after the chat's history", async () => {
    const chat = stack.chat([says("Hello Ada."), says("Ada.")]);
    await chat.ask("I am Ada.");
    await chat.ask("Who am I?");
    expect(transcript(chat.requests[1])).toEqual(["user: I am Ada.", "assistant: Hello Ada.", "user: Who am I?"]);
  });

  it("stays apart from those of 49 other chats", async () => {
    const chats = Array.from({ length: 50 }, () => stack.chat(echo));
    await Promise.all(chats.map((chat) => chat.ask(`first ${chat.id}`)));
    await Promise.all(chats.map((chat) => chat.ask(`second ${chat.id}`)));
    for (const { id, requests } of chats) {
      expect(transcript(requests[1])).toEqual([
        `user: first ${id}`,
        `assistant: echo first ${id}`,
        `user: second ${id}`,
      ]);
    }
  });

  it("does nothing when its id is repeated in the same chat", async () => {
    const [chat, other] = [stack.chat(echo), stack.chat(echo)];
    await chat.ask("once", { message_id: 7 });
    chat.send("again", { message_id: "7" });
    await chat.ask("next");
    expect(chat.finals.map(({ content }) => content)).toEqual(["echo once", "echo next"]);
    expect((await other.ask("mine", { message_id: "7" })).content).toBe("echo mine");
  });

  it("gets an id of its own when it has none", async () => {
    const chat = stack.chat(echo);
    for (const count of [1, 2]) {
      chat.send("same", { message_id: undefined });
      await until("an answer", () => chat.finals.length === count);
    }
    expect(new Set(chat.finals.flatMap(({ in_reply_to }) => in_reply_to)).size).toBe(2);
  });

  it("may come from any chat id, and each stays distinct", async () => {
    const ids = ["123", "-100123", "tg:42", "tg_42", "-100/7", "a b", "a.>", "a.> b", "{x}", "../up", "😀"];
    const replies = await Promise.all(ids.map((id) => stack.chat(echo, { id }).ask(id)));
    expect(replies.map(({ chat_id, content }) => [chat_id, content])).toEqual(ids.map((id) => [id, `echo ${id}`]));
    expect(new Set(replies.map(({ session_key }) => session_key)).size).toBe(ids.length);
  });

  it("keeps every digit of an integer id that a double cannot hold", async () => {
    const chat = stack.chat(echo, { id: "1234567890123456789" });
    stack.nats.publish(
      "krill.inbound.test",
      '{"chat_id": 1234567890123456789, "message_id": 9007199254740993, "content": "hi"}',
    );
    expect((await chat.final("9007199254740993")).content).toBe("echo hi");
  });

  it.each([
    ["a byte-order mark", (json) => Buffer.from(`\uFEFF${json}\r\n`)],
    ["UTF-16", (json) => Buffer.from(`\uFEFF${json}`, "utf16le")],
  ])("is read with %s", async (_name, encode) => {
    const chat = stack.chat(echo);
    stack.nats.publish(
      "krill.inbound.test",
      encode(JSON.stringify({ chat_id: chat.id, message_id: "m", content: "é" })),
    );
    expect((await chat.final("m")).content).toBe("echo é");
  });

  it("is streamed as deltas on request, and a retry starts a new attempt", async () => {
    const broken = {
      send: (response) =>
        response
          .writeHead(200, { "content-type": "text/event-stream" })
          .end('data: {"choices":[{"delta":{"content":"Wrong"}}]}\n\n'),
    };
    const chat = stack.chat([broken, says("One two three")]);
    const reply = await chat.ask("count", { stream: true });
    const deltas = stack.deltas.filter(({ turn_id }) => turn_id === reply.turn_id);
    const [wrong, first, ...rest] = deltas.map(({ attempt, seq, text }) => [attempt, seq, text]);
    expect([wrong, first, ...rest.map(([attempt, seq]) => [attempt, seq])]).toEqual([
      [1, 0, "Wrong"],
      [2, 0, "One"],
      ...rest.map((_, index) => [2, index + 1]),
    ]);
    expect(rest.map(([, , text]) => text).join("")).toBe(" two three");
    expect(await chat.history()).toEqual(["user: count", "assistant: One two three"]);
  });

  it("on the system channel runs in the main session and is answered in the chat it names", async () => {
    const chat = stack.chat(echo);
    stack.nats.publish(
      "krill.inbound.system",
      JSON.stringify({ chat_id: `test:${chat.id}`, sender_id: "cron", message_id: "s", content: "wake up" }),
    );
    const reply = await chat.final("s");
    expect(reply.content).toBe("echo [System: cron] wake up");
    expect((await stack.control("session", { session_key: "agent:main:main" })).session_key).toBe(reply.session_key);
  });

  it("waits for its own turn when another chat shares its session", async () => {
    const held = gate();
    const first = stack.chat([
      () => held.pass().then(() => callsTool("list_dir", { path: "." })),
      says("for the first"),
    ]);
    const second = stack.chat([says("for the second")]);
    const session_key = "agent:main:shared";
    first.send("one", { session_key });
    await held.reached;
    second.send("two", { session_key });
    await until("it to queue", async () => (await stack.control("session", { session_key })).queued.length === 1);
    held.open();
    expect([(await first.final("m1")).content, (await second.final("m1")).content]).toEqual([
      "for the first",
      "for the second",
    ]);
  });
});

describe("bad input", () => {
  const deadLetter = (body) => until("a dead letter", () => stack.dead.find((letter) => letter.body === body));

  it.each([
    ['{"chat_id": "x", "content": ', /not UTF-8 JSON/],
    ["[1]", /JSON object/],
    ['{"content": "hi"}', /chat_id: is required/],
    ['{"chat_id": true, "content": "hi"}', /chat_id: must be a string or an integer/],
  ])("%s becomes a dead letter that names the fault", async (body, reason) => {
    stack.nats.publish("krill.inbound.test", body);
    const letter = await deadLetter(body);
    expect(letter).toMatchObject({
      code: "invalid_message",
      subject: "krill.inbound.test",
      reason: expect.stringMatching(reason),
    });
    expect(letter.on).toBe("krill.dead.test");
  });

  it.each([
    [{ content: 5 }, "invalid_message", /^content: /],
    [{ content: " " }, "invalid_message", /^content: is required/],
    [{ chat_type: "forum" }, "invalid_message", /^chat_type: /],
    [{ media: ["/etc/passwd"] }, "invalid_message", /^media\[0\]: /],
    [{ metadata: JSON.parse(`${"[".repeat(100)}${"]".repeat(100)}`) }, "invalid_message", /json_depth/],
    [{ content: "x".repeat(60_000) }, "message_too_large", /message_bytes/],
    [{ media: [`media://${"0".repeat(32)}`] }, "media_not_found", /send the file again/],
  ])("from a known chat also gets an error there, and the next message works (%#)", async (fields, code, text) => {
    const chat = stack.chat(echo);
    expect(await chat.ask("hi", fields)).toMatchObject({ kind: "error", code, content: expect.stringMatching(text) });
    expect((await chat.ask("hi")).content).toBe("echo hi");
  });

  it("on a subject that names no channel becomes a dead letter", async () => {
    const body = '{"chat_id": "1", "content": "two tokens"}';
    stack.nats.publish("krill.inbound.a.b", body);
    expect((await deadLetter(body)).on).toBe("krill.dead.invalid");
  });
});

describe("a turn that goes wrong", () => {
  it("says what to change for a wrong key, keeps the message, and answers the next", async () => {
    const chat = stack.chat([fails(401, `Incorrect API key provided: ${API_KEY}`), says("Back.")]);
    const error = await chat.ask("one");
    expect(error).toMatchObject({
      kind: "error",
      code: "provider_error",
      content: expect.stringMatching(/^LLM call failed after retries: .*API key/),
    });
    expect(JSON.stringify([error, chat.events])).not.toContain(API_KEY);
    expect((await chat.ask("two")).content).toBe("Back.");
    expect(transcript(chat.requests[1])).toEqual(["user: one", "user: two"]);
  });

  it("retries a server error and reports each retry", async () => {
    const chat = stack.chat([fails(503, "busy"), fails(503, "busy"), says("Third time.")]);
    expect((await chat.ask("hi")).content).toBe("Third time.");
    expect(chat.eventsOf("llm.retry").map(({ payload }) => [payload.Attempt, payload.Reason])).toEqual([
      [1, "server_error"],
      [2, "server_error"],
    ]);
  });

  it("asks again after an empty reply, then sends a notice that it does not store", async () => {
    const chat = stack.chat([says(null), says("", { reasoning_content: "hmm" })]);
    expect(await chat.ask("hi")).toMatchObject({ kind: "reply", content: expect.stringContaining("returned nothing") });
    expect(await chat.history()).toEqual(["user: hi"]);
  });

  it("stops at max_tool_iterations with a notice", async () => {
    const chat = stack.chat(() => callsTool("list_dir", { path: "." }));
    expect(await chat.ask("loop")).toMatchObject({
      kind: "reply",
      content: expect.stringContaining("max_tool_iterations"),
    });
    expect(chat.requests).toHaveLength(3);
    expect((await chat.history()).at(-1)).toMatch(/^tool: /);
  });

  it.each([
    ["an unknown tool", callsTool("teleport"), 'tool "teleport" not found'],
    [
      "a missing argument",
      callsTool("read_file", ""),
      'invalid arguments for tool "read_file": missing required property "path"',
    ],
    ["broken arguments", callsTool("read_file", '{"path": a}'), "not a valid JSON object"],
    ["a path outside the workspace", callsTool("read_file", { path: "../config.json" }), "access denied"],
  ])("tells the model of %s and goes on", async (_name, call, result) => {
    const chat = stack.chat([call, says("Sorry.")]);
    expect((await chat.ask("go")).content).toBe("Sorry.");
    expect(chat.toolResults).toEqual([expect.stringContaining(result)]);
  });

  it("never runs a call that the output limit cut off", async () => {
    const call = {
      id: "c",
      type: "function",
      function: { name: "write_file", arguments: '{"path":"cut.txt","content":"hal' },
    };
    const chat = stack.chat([says(null, { tool_calls: [call], finish_reason: "length" }), says("Shorter, then.")]);
    await chat.ask("write");
    expect(chat.toolResults).toEqual([expect.stringContaining("cut off")]);
    expect(stack.read("workspace/cut.txt")).toBe("");
  });

  it("keeps Krill's secrets from a command", async () => {
    const chat = stack.chat([callsTool("exec", { action: "run", command: "env" }), says("Done.")]);
    await chat.ask("env");
    expect(chat.toolResults[0]).toContain("PATH=");
    expect(chat.toolResults[0]).not.toMatch(/KRILL_(REDIS|NATS)_URL/);
  });
});
