import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it, onTestFinished } from "vitest";
import { connect } from "#client";
import { subjects } from "#core/protocol";
import { lastText } from "../support/chat.ts";
import { relayTo } from "../support/relay.ts";
import { fails, says } from "../support/scripted-model.ts";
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
    expect([seen[0], seen.slice(1, -1).join(""), seen.at(-1)]).toEqual(["echo", " a b", "reply"]);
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
});

it("a lease has one holder in each channel, until it is given up or runs out", async () => {
  const [one, other] = [await client("one"), await client("other")];
  expect(await one.lease("poll", "a", 60_000)).toBe(true);
  expect(await one.lease("poll", "b", 60_000)).toBe(false);
  expect(await one.lease("poll", "b", 0)).toBe(false);
  expect(await other.lease("poll", "b", 60_000)).toBe(true);
  const overHttp = await fetch(`${stack.running("ingress")[0]?.url}/api/control/lease`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ channel: "one", name: "poll", holder: "c", ttl_ms: 1000 }),
  });
  expect(await overHttp.json()).toMatchObject({ held: false });
  const forOther = JSON.stringify({ channel: "other", name: "poll", holder: "b", ttl_ms: 0 });
  expect((await stack.nats.request(subjects.control("lease", "one"), forOther)).json()).toMatchObject({
    code: "forbidden",
  });

  await one.lease("poll", "a", 0);
  expect(await one.lease("poll", "b", 1)).toBe(true);
  await until("the lease to run out", () => one.lease("poll", "a", 60_000));
});
