import { describe, expect, it } from "vitest";
import { type Chat, lastText } from "../support/chat.ts";
import { masters } from "../support/redis-keys.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import type { Stack } from "../support/stack.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const MB = 2 ** 20;
const echo = (request) => says(`echo ${lastText(request).slice(0, 50)}`);
const costing = (total_tokens: number) => ({
  usage: { prompt_tokens: total_tokens, completion_tokens: 0, total_tokens },
});
let calls = 0;
const costlyCall = (tokens: number, name: string, args: object) =>
  says(null, {
    ...costing(tokens),
    tool_calls: [{ id: `c${++calls}`, type: "function", function: { name, arguments: JSON.stringify(args) } }],
  });

async function heldInNats({ nats }: Stack) {
  return (await (await nats.jetstreamManager()).streams.info("KRILL_INBOUND")).state.messages;
}

describe("with limits set, and a heap of 512 MB", { timeout: 120_000 }, () => {
  const limits = { messages_per_sender_per_minute: 5, tokens_per_turn: 50_000, tokens_per_session_per_day: 120_000 };
  const stack = sharedStack({
    env: { NODE_OPTIONS: "--max-old-space-size=512" },
    config: (self) => ({
      agents: { defaults: { max_parallel_turns: 1 } },
      model_list: [
        self.modelEntry("scripted"),
        self.modelEntry("spare"),
        { ...self.modelEntry("flaky"), fallbacks: ["spare"] },
        { ...self.modelEntry("scarce"), rpm: 2, fallbacks: ["spare"] },
      ],
      krill: { limits: { ...limits, backlog: 3 } },
    }),
  });
  const publish = ({ id, channel }: Chat, rest: string) =>
    stack.nats.jetstream({ timeout: 30_000 }).publish(`krill.inbound.${channel}`, `{"chat_id":"${id}",${rest}}`);

  it.each([
    ["text", "message_too_large", () => `"content":"${"x".repeat(30 * MB)}"`],
    ["a file", "media_too_large", () => `"media":["data:image/png;base64,${"A".repeat(30 * MB)}"]`],
    ["nesting", "invalid_message", () => `"content":"hi","metadata":${"[".repeat(15 * MB)}${"]".repeat(15 * MB)}`],
    ["tiny values", "invalid_message", () => `"metadata":[${"{},".repeat(10 * MB)}{}],"content":"hi"`],
  ])("30 MB of %s is refused as %s, and the chat goes on", async (_, code, fields) => {
    const chat = stack.chat(echo);
    await publish(chat, `"message_id":"huge",${fields()}`);

    expect(await chat.final("huge")).toMatchObject({ kind: "error", code });
    expect((await chat.ask("next")).content).toBe("echo next");
  });

  it("while Redis is nearly full, NATS holds the messages, even more of them than fit the heap", async () => {
    const [ingress] = stack.running("ingress");
    const setLimit = (limit: (used: number) => number) =>
      Promise.all(
        masters(stack.redis).map(async (node) => {
          const used = Number(/used_memory:(\d+)/.exec(await node.info("memory"))?.[1]);
          await node.config("SET", "maxmemory", limit(used));
        }),
      );
    await setLimit((used) => Math.floor(used / 2));
    const chat = stack.chat(echo);
    stack.chat().send("x".repeat(MB)); // After so many bytes, memory is measured again.
    await ingress.logged(/Redis is nearly full/);
    chat.send("first");

    // Two bytes a character in memory, and the size shows only once the message is parsed.
    const bulky = `"content":"€${"x".repeat(20 * MB)}"`;
    for (let number = 1; number <= 15; number++) await publish(chat, `"message_id":"bulky-${number}",${bulky}`);
    expect([await heldInNats(stack), chat.finals]).toEqual([17, []]);
    await setLimit(() => 0);

    expect((await chat.final("m1")).content).toBe("echo first");
    for (let number = 1; number <= 15; number++) {
      expect((await chat.final(`bulky-${number}`)).code).toBe("message_too_large");
    }
    // A publish that timed out goes out again, under the same id.
    expect([new Set(chat.finals.map(({ id }) => id)).size, ingress.alive]).toEqual([16, true]);
  });

  it("a sender past the rate is refused in any chat, can still /stop, and does not hold up others", async () => {
    const [chat, other] = [stack.chat(echo), stack.chat(echo)];
    const flooder = { sender_id: "flooder" };
    for (let sent = 0; sent < 5; sent++) expect((await chat.ask("hi", flooder)).kind).toBe("reply");

    expect(await other.ask("hi", flooder)).toMatchObject({
      code: "rate_limited",
      content: expect.stringMatching(/in \d+ s/),
    });
    expect((await other.ask("/stop", flooder)).kind).toBe("reply");
    expect((await other.ask("hi", { sender_id: "calm" })).kind).toBe("reply");
  });

  it("past the backlog a message is refused at once, and those that wait are answered", async () => {
    const held = gate();
    stack.chat([() => held.pass().then(() => says("At last."))]).send("go");
    await held.reached;
    const chats: Chat[] = [];
    const refusal = await until("a refusal", async () => {
      const chat = stack.chat(echo);
      chats.push(chat);
      chat.send("hi");
      await until("its fate", async () => chat.finals.length > 0 || (await chat.session()).queued?.length > 0);
      return chat.finals[0];
    });
    held.open();

    expect([refusal.code, chats.length > 3]).toEqual(["overloaded", true]);
    for (const chat of chats.slice(0, -1)) expect((await chat.final("m1")).kind).toBe("reply");
    expect((await stack.chat(echo).ask("hi")).kind).toBe("reply");
  });

  it("a turn ends at its token limit, which a SubTurn both obeys and counts towards", async () => {
    const chat = stack.chat([
      costlyCall(30_000, "subagent", { task: "dig" }),
      costlyCall(20_000, "list_dir", { path: "." }),
      echo,
    ]);

    expect(await chat.ask("go")).toMatchObject({ kind: "error", code: "turn_token_limit" });
    expect(chat.requests).toHaveLength(2);
    expect((await chat.ask("next")).content).toBe("echo next");
  });

  it("a session stops at its daily tokens, SubTurns included, and /clear does not reset them", async () => {
    const chat = stack.chat([
      says("One.", costing(90_000)),
      callsTool("subagent", { task: "dig" }),
      says("Dug.", costing(30_000)),
    ]);
    await chat.ask("one");

    expect((await chat.ask("two")).code).toBe("daily_token_limit");
    await chat.ask("/clear");
    expect((await chat.ask("three")).code).toBe("daily_token_limit");
    expect(chat.requests).toHaveLength(3);
  });

  it("a model's rpm and its cool-down hold for a worker that has never called it", async () => {
    const rationed = stack.chat(echo);
    const unlucky = stack.chat((request) => (request.model === "flaky" ? fails(500, "down") : echo(request)));
    await rationed.ask("/switch model to scarce");
    await unlucky.ask("/switch model to flaky");
    for (const chat of [rationed, rationed, unlucky]) await chat.ask("before");

    await Promise.all(stack.running("turn-worker").map((worker) => worker.stop()));
    await stack.start("turn-worker");
    for (const chat of [rationed, unlucky]) await chat.ask("after");

    expect(rationed.requests.map(({ model }) => model)).toEqual(["scarce", "scarce", "spare"]);
    expect(unlucky.requests.map(({ model }) => model)).toEqual(["flaky", "spare", "spare"]);
  });

  it("while Redis is down, NATS holds the messages and control says so", async () => {
    const chat = stack.chat(echo);
    const session_key = await chat.key();
    await stack.brokers.redis?.kill();
    await stack.running("ingress")[0].logged("waiting for Redis");
    for (const number of [1, 2]) await publish(chat, `"message_id":"m${number}","content":"${number}"`);

    expect(await stack.control("session", { session_key })).toMatchObject({ ok: false, code: "unavailable" });
    expect(await heldInNats(stack)).toBe(2);
    await stack.startBroker("redis");
    await chat.final("m2");
    expect((await chat.history()).filter((line) => line.startsWith("user"))).toEqual(["user: 1", "user: 2"]);
  });
});
