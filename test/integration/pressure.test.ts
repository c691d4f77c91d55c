import OpenAI from "openai";
import { describe, expect, it, onTestFinished } from "vitest";
import { type Chat, lastText, transcript } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import { masters } from "../support/redis-keys.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const never = () => new Promise<never>(() => {});
const echo = (request) => says(`echo ${lastText(request).slice(0, 20)}`);
const base = { agents: { defaults: { context_window: 1_000_000 } }, krill: { lock_sec: 600 } };
const stack = sharedStack({
  config: base,
  model: (request) => (lastText(request) === "Weather?" ? callsTool("weather", {}) : echo(request)),
});

const keyOf = async (chat: Chat, part: string) => `krill:{${await chat.key()}}:${part}`;
async function archived(chat: Chat) {
  const state = await keyOf(chat, "state");
  await until("the session to be archived", async () => (await stack.redis.pttl(state)) > 0);
}
async function reload(config: object) {
  const reloads = () => stack.running("ingress")[0].logs.filter(({ msg }) => msg === "config reloaded").length;
  const before = reloads();
  stack.configure({ ...base, ...config });
  await stack.chat().ask("/reload", { sender_id: `operator-${before}` });
  await until("ingress to reload", () => reloads() > before);
}

describe("when Redis is short of memory", () => {
  const limit = (bytes: (used: number) => number) =>
    Promise.all(
      masters(stack.redis).map(async (node) => {
        const used = Number(/used_memory:(\d+)/.exec(await node.info("memory"))?.[1]);
        await node.config("SET", "maxmemory", Math.round(bytes(used)));
      }),
    );
  async function fill(share: number) {
    onTestFinished(async () => void (await limit(() => 0)));
    await limit((used) => used / share);
  }

  it.skipIf(process.env.KRILL_TEST_REDIS)("archived idle sessions make room, and keep their past", async () => {
    const chats = Array.from({ length: 8 }, () => stack.chat(echo));
    await Promise.all(chats.map((chat) => chat.ask("word ".repeat(100_000))));
    for (const chat of chats) await archived(chat);
    await fill(0.95);

    await until("an eviction", async () => {
      expect((await stack.chat(echo).ask("hi")).content).toBe("echo hi");
      return !(await stack.redis.exists(await keyOf(chats[0], "state")));
    });

    await chats[0].ask("again");
    expect(transcript(chats[0].requests[1])).toHaveLength(3);
  });

  it("a running turn can use tools and SubTurns, and finish", async () => {
    const model = gate();
    const chat = stack.chat([
      () => model.pass().then(() => callsTool("list_dir", { path: "." })),
      callsTool("subagent", { task: "dig" }),
      says("Dug."),
      says("Done."),
    ]);
    chat.send("go");
    await model.reached;
    await fill(4);
    model.open();

    expect((await chat.final("m1")).content).toBe("Done.");
  });

  it("a turn under /v1 can use its caller's tool and finish, and a new one is told to try again", async () => {
    const weather = { type: "function" as const, function: { name: "weather", parameters: { type: "object" } } };
    const openai = new OpenAI({ baseURL: `${stack.running("ingress")[0].url}/v1`, apiKey: "none", maxRetries: 0 });
    const ask = async (messages) =>
      (await openai.chat.completions.create({ model: "krill", messages, tools: [weather] })).choices[0].message;
    const question = { role: "user", content: "Weather?" };
    const asking = await ask([question]);
    await fill(4);

    const result = { role: "tool", tool_call_id: asking.tool_calls?.[0].id, content: "wet" };
    expect((await ask([question, asking, result])).content).toBe("echo wet");
    await expect(ask([question])).rejects.toMatchObject({ status: 503, message: expect.stringContaining("maxmemory") });
  });

  it("/stop passes any number of waiting messages, and those of its chat never run", async () => {
    const [chat, other] = [stack.chat([never, echo]), stack.chat()];
    chat.send("go");
    await until("the model call", () => chat.requests.length);
    const [ingress] = stack.running("ingress");
    ingress.logs.length = 0;
    await fill(4);
    other.send(`/help ${"x".repeat(2 ** 20)}`); // After so many bytes, memory is measured again.
    await ingress.logged(/nearly full/);
    const overtaken = chat.send("and then this");
    const waiting = Array.from({ length: 300 }, () => other.send("/help"));

    expect((await chat.ask("/stop")).content).toBe("Task stopped.");
    expect(other.finals.length).toBe(0);

    await limit(() => 0);
    expect((await chat.final(overtaken)).code).toBe("aborted");
    expect((await chat.ask("next")).content).toBe("echo next");
    for (const id of waiting) await other.final(id);
    expect(chat.finals.flatMap(({ in_reply_to }) => in_reply_to).sort()).toEqual(["m1", "m2", "m3", "m4"]);
  });

  it.each(["history", "state"])("a session whose %s key was evicted keeps its past", async (part) => {
    const chat = stack.chat(echo);
    await chat.ask("one");
    await archived(chat);
    await stack.redis.del(await keyOf(chat, part));

    await chat.ask("two");

    expect(transcript(chat.requests[1])).toEqual(["user: one", "assistant: echo one", "user: two"]);
  });

  it("parked steering expires with its session, unless a message comes", async () => {
    const chat = stack.chat(echo);
    await chat.ask("one");
    await archived(chat);
    await chat.control("steer", { content: "later" });
    const keys = await Promise.all(["state", "history", "mailbox"].map((part) => keyOf(chat, part)));
    const days = await Promise.all(keys.map(async (key) => Math.round((await stack.redis.ttl(key)) / 86_400)));

    await chat.ask("two");

    expect([days, transcript(chat.requests.at(-1))]).toEqual([[7, 7, 7], expect.arrayContaining(["user: later"])]);
  });
});

describe("what NATS will never take", () => {
  it("is split to the stream's own limit", async () => {
    const { streams } = await stack.nats.jetstreamManager();
    await streams.update("KRILL_OUTBOUND", { max_msg_size: 65_536 });
    const chat = stack.chat([says("x".repeat(100_000))]);

    await chat.ask("go");

    // A plain subscriber also sees the whole message, which the stream refused.
    await until("the last part", () => chat.finals.find(({ content }) => content.length < 65_536));
    const parts = chat.outbound.filter(({ content }) => content.length < 65_536);
    expect(parts.map(({ content }) => content).join("")).toHaveLength(100_000);
  });

  it("becomes a dead letter and a short notice, and the turn goes on", async () => {
    const chat = stack.chat([
      callsTool("message", { content: "hi", reply_to_message_id: "7".repeat(70_000) }),
      says("Sent."),
    ]);

    await chat.ask("go");

    expect(chat.outbound[0]).toMatchObject({ raw: { message_kind: "undeliverable" } });
    expect(stack.dead.at(-1)).toMatchObject({ code: "undeliverable", subject: "krill.outbound.test" });
  });
});

describe("/stop", () => {
  it.each([
    ["has just queued a tool", undefined],
    ["may be publishing", '[{"kind":"clear_timer","timer":"x","like":{"kind":"publish"}}]'],
  ])("takes a turn from a frozen worker that %s", async (_, outbox) => {
    const command = heldCommand(stack);
    const chat = stack.chat([outbox ? never : callsTools(command.call)]);
    const [worker] = stack.running("turn-worker");
    chat.send("go");
    await (outbox ? until("the model call", () => chat.requests.length) : command.started());
    worker.signal("SIGSTOP");
    if (outbox) await stack.redis.hset(await keyOf(chat, "state"), "outbox", outbox);
    await stack.start("turn-worker");

    expect((await chat.ask("/stop").finally(() => worker.kill())).content).toBe("Task stopped.");
  });

  it("in a flood does not have the mailbox read again for each", async () => {
    const chat = stack.chat(echo);
    const bytesRead = async () => {
      const stats = await Promise.all(masters(stack.redis).map((node) => node.info("stats")));
      return stats.reduce((sum, text) => sum + Number(/total_net_output_bytes:(\d+)/.exec(text)?.[1]), 0);
    };
    await chat.ask("hi");
    const before = await bytesRead();

    const ids = Array.from({ length: 500 }, () => chat.send("/stop"));
    await chat.final(ids.at(-1) as string);

    expect(((await bytesRead()) - before) / ids.length).toBeLessThan(10_000);
  });
});

it("a worker whose clock is fast fires no timer early, and doctor names it", async () => {
  const NODE_OPTIONS = "--import=data:text/javascript,Date.now=(n=>()=>n()+360000)(Date.now)";
  const model = gate();
  const chat = stack.chat([
    callsTool("subagent", { task: "dig" }),
    () => model.pass().then(() => says("Dug.")),
    says("Done."),
  ]);
  chat.send("go");
  await model.reached;
  const [timer] = await stack.redis.zrange("krill:q:{chores}:chores:delayed", "0", "0");
  const fast = await stack.start("turn-worker", { env: { NODE_OPTIONS } });
  await until(
    "the timer to be fetched twice",
    async () => Number(await stack.redis.hget(`krill:q:{chores}:chores:${timer}`, "ats")) > 1,
  );
  const { stdout } = await stack.run(["doctor", "--no-model"]);
  model.open();

  await chat.final("m1");
  // The fast worker holds the timer nearly all the time, so the SubTurn's end cannot remove it.
  await expect.poll(() => stack.redis.exists(`krill:q:{chores}:chores:${timer}`)).toBe(0);
  await fast.stop();
  expect(chat.toolResults).toEqual([expect.stringContaining("Dug.")]);
  expect(stdout).toMatch(/clock of turn-worker .* 360 s ahead/);
});

describe("ids", () => {
  it("a flood past the rate is overtaken by other chats, leaves a bounded trace, and frees its ids", async () => {
    await reload({ krill: { limits: { messages_per_sender_per_minute: 1 } } });
    const chat = stack.chat(echo);
    await chat.ask("one");
    for (let sent = 0; sent < 1200; sent++) chat.send("spam");
    const calm = stack.chat();
    await calm.ask("", { content: 7 }); // Refused by ingress alone, so no worker's pace counts.
    const refusedBefore = chat.finals.length;
    await until("every refusal", () => chat.finals.length === 1201);
    const sizes = await Promise.all(["seen", "refused"].map(async (set) => stack.redis.zcard(await keyOf(chat, set))));
    await reload({});

    chat.send("again", { message_id: "m1201" });

    expect(await chat.shown(({ content }) => content === "echo again")).toMatchObject({ in_reply_to: ["m1201"] });
    expect(sizes).toEqual([1, 1024]);
    expect(refusedBefore).toBeLessThan(900);
  });

  it("a repeat is dropped though routing has changed, and ingress has restarted, since", async () => {
    const chat = stack.chat(echo);
    await chat.ask("order", { sender_id: "ada" });
    stack.configure({ ...base, session: { dimensions: ["chat", "sender"] } });
    await Promise.all(stack.running("ingress").map((ingress) => ingress.stop()));
    await stack.start("ingress");

    chat.send("order", { sender_id: "ada", message_id: "m1" });
    await chat.ask("next", { sender_id: "ada" });

    expect(chat.requests.map(lastText)).toEqual(["order", "next"]);
  });
});
