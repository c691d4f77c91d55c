import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it, onTestFinished } from "vitest";
import { connect } from "#client";
import { startBotApi } from "../support/bot-api.ts";
import { lastText } from "../support/chat.ts";
import { KrillProcess } from "../support/processes.ts";
import { relayTo } from "../support/relay.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);

const stack = sharedStack({
  services: { "tool-executor": 0, subturn: 0 },
  brokerSettings: { nats: "max_payload: 64KB" },
  config: { krill: { approval: { tools: ["write_file"] } } },
  model: echo,
});

async function client(channel = "test", url = stack.env.KRILL_NATS_URL) {
  const connected = await connect({ channel, url });
  onTestFinished(() => connected.close());
  return connected;
}

describe("ask and stream", () => {
  it("give each of many askers its own answer", async () => {
    const krill = await client();
    const numbers = Array.from({ length: 20 }, (_, index) => index);

    const replies = await Promise.all(numbers.map((n) => krill.ask({ chat_id: n, message_id: 1, content: `q${n}` })));

    expect(replies.map(({ content }) => content)).toEqual(numbers.map((n) => `echo q${n}`));
  });

  it("yield the text as it is written, and the reply last", async () => {
    const seen: string[] = [];
    for await (const item of (await client()).stream({ chat_id: "s", content: "a b" })) {
      seen.push(item.kind === "delta" ? item.text : item.kind);
    }
    expect(seen).toEqual(["echo", " a", " b", "reply"]);
  });

  it("throw an error under its code, and the reason of a signal", async () => {
    const krill = await client();
    const [failing, slow] = [stack.chat([fails(401, "bad key")]), stack.chat([() => gate().pass()])];
    const stop = new AbortController();
    const abandoned = krill.ask({ chat_id: slow.id, content: "hi" }, { signal: stop.signal });
    await until("the model call", () => slow.requests.length);
    stop.abort(new Error("enough"));

    await expect(abandoned).rejects.toThrow("enough");
    expect(await krill.abort(await slow.key())).toEqual({ stopped: true });
    await expect(krill.ask({ chat_id: failing.id, content: "" })).rejects.toMatchObject({ code: "invalid_message" });
  });

  it("get a long answer whole, though it was published while the connection was down", async () => {
    const relay = await relayTo(stack.brokers.nats?.port ?? 0);
    onTestFinished(relay.close);
    const hold = gate();
    const long = "0123456789".repeat(15_000);
    const chat = stack.chat([() => hold.pass().then(() => says(long))]);
    const krill = await client("test", `nats://127.0.0.1:${relay.port}`);

    const asked = krill.ask({ chat_id: chat.id, message_id: "q", content: "hello" });
    await hold.reached;
    relay.cut();
    hold.open();
    await chat.final("q");
    relay.mend();

    expect((await asked).content).toBe(long);
    expect(chat.requests).toHaveLength(1);
  });

  it("cannot fetch what another channel missed", async () => {
    expect(await stack.control("missed.other", { channel: "test", within_ms: 60_000 })).toMatchObject({
      code: "forbidden",
    });
  });
});

describe("a durable subscription", () => {
  it("gets what was answered while the integration was down, and nothing twice", async () => {
    const chat = stack.chat(echo, { channel: "bridge" });
    const seen: string[] = [];
    const first = await client("bridge");
    await first.subscribe(({ content }) => seen.push(content));
    await chat.ask("one");
    await until("the first answer", () => seen.length);
    await first.close();

    await chat.ask("two");
    await (await client("bridge")).subscribe(({ content }) => seen.push(content));

    await expect.poll(() => seen).toEqual(["echo one", "echo two"]);
  });

  it("is created on the subject that names it and its filter", async () => {
    const creations = stack.nats.subscribe("$JS.API.CONSUMER.CREATE.KRILL_OUTBOUND.named.>", { max: 1 });
    await stack.nats.flush();
    await (await client("named")).subscribe(() => {});

    for await (const { subject } of creations) expect(subject).toMatch(/\.named\.krill\.outbound\.named$/);
  });

  it("offers a message again when the handler throws, without holding up the next", async () => {
    const chat = stack.chat(echo, { channel: "flaky" });
    const handled: string[] = [];
    const errors: unknown[] = [];
    const handler = ({ content }) => {
      if (content === "echo one" && handled.length === 0) throw new Error("the platform is down");
      handled.push(content);
    };
    await (await client("flaky")).subscribe(handler, { onError: (error) => errors.push(error) });

    await chat.ask("one");
    await chat.ask("two");

    await expect.poll(() => handled).toEqual(["echo two", "echo one"]);
    expect(errors[0]).toMatchObject({ message: "the platform is down" });
  });
});

describe("the examples", () => {
  const JITI = "node_modules/jiti/lib/jiti-cli.mjs";

  it.each([
    ["ask.ts", process.execPath, [JITI]],
    ["ask.py", "python3", []],
  ])("%s prints the answer", async (file, program, args) => {
    const { stdout } = await promisify(execFile)(program, [...args, `examples/integrations/${file}`, "grüß dich"], {
      env: stack.env,
    });
    expect(stdout).toBe("echo grüß dich\n");
  });

  it("the Telegram bridge serves its users only, asks for approval, and loses nothing to a crash", async () => {
    const [bot, hold] = [await startBotApi("1:a"), gate()];
    const long = "é".repeat(5000);
    const script = [callsTool("write_file", { path: "a", content: "b" }), () => hold.pass().then(() => says(long))];
    const chat = stack.chat(script, { id: "77", channel: "telegram" });
    const startBridge = () => {
      const env = { ...stack.env, TELEGRAM_API: bot.url, TELEGRAM_TOKEN: "1:a", TELEGRAM_USERS: "77" };
      const bridge = new KrillProcess(["examples/integrations/telegram.ts"], env, JITI);
      onTestFinished(async () => void (await bridge.kill()));
      return bridge;
    };
    const from = (id: number) => ({ from: { id }, chat: { id: 77, type: "private" } });
    bot.updates.push({ message: { ...from(13), message_id: 1, text: "a stranger" } });
    bot.updates.push({ message: { ...from(77), message_id: 2, text: "write a file" } });

    const first = startBridge();
    const [[, deny]] = await until("the buttons", () => bot.sent[0]?.reply_markup.inline_keyboard);
    bot.updates.push({ callback_query: { id: "q", from: { id: 77 }, message: from(77), data: deny.callback_data } });
    await hold.reached;
    await first.kill();
    hold.open();
    await chat.final("2");
    startBridge();

    const answer = () => bot.sent.flatMap(({ text, reply_markup }) => (reply_markup ? [] : text)).join("");
    await expect.poll(answer).toBe(long);
    expect(chat.toolResults).toEqual([expect.stringContaining("denied by a person")]);
    expect(chat.finals).toHaveLength(1);
  });
});
