import { describe, expect, it } from "vitest";
import { lastText } from "../support/chat.ts";
import { Person, puppet, storedMessages } from "../support/people.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

/** A thousand tokens in cost a tenth of a cent, and a thousand out a cent. */
const priced = (stack, more = {}) => ({
  model_list: [{ ...stack.modelEntry("scripted"), price: { input: 1, output: 10 } }],
  ...more,
});
const usage = (prompt_tokens, completion_tokens) => ({
  usage: { prompt_tokens, completion_tokens, total_tokens: prompt_tokens + completion_tokens },
});
const limitOf = ({ native }) => native.max_tokens ?? native.max_completion_tokens;
const records = async (stack) => (await storedMessages(stack, "KRILL_USAGE")).map((json) => JSON.parse(json));
const recordsOf = (stack, sender, count) =>
  until(`${count} records`, async () => {
    const own = (await records(stack)).filter(({ sender_id }) => sender_id === sender);
    return own.length >= count && own;
  });

describe("records", () => {
  const stack = sharedStack({
    config: (stack) =>
      priced(stack, { voice: { model_name: "scripted" }, agents: { defaults: { summarize_message_threshold: 5 } } }),
    model: (request) => says(request.file ? "Spoken." : "A summary.", usage(700, 70)),
  });

  it("cover turns, retries, SubTurns, asides, transcription, summaries and failed turns", async () => {
    const chat = stack.chat([
      fails(500, "busy"),
      callsTool("subagent", { task: "Help." }),
      says("Helped.", usage(200, 20)),
      says("Done.", usage(1000, 100)),
      says("Aside.", usage(300, 30)),
      fails(400, "no"),
      says("Again.", usage(400, 40)),
    ]);
    const from = { sender_id: "ada", account: "Acme" };
    const { session_key } = await chat.ask("Go.", { ...from, media: ["data:audio/ogg;base64,AAAA"] });
    await chat.ask("/btw why?", from);
    expect(await chat.ask("Fail.", from)).toMatchObject({ code: "provider_error" });
    await chat.ask("More.", from);
    await chat.event("session.summarize");
    const own = await recordsOf(stack, "ada", stack.model.requests.length);
    expect(own).toHaveLength(stack.model.requests.length);
    expect(new Set(own.map(({ purpose }) => purpose))).toEqual(
      new Set(["transcription", "turn", "subturn", "aside", "summary"]),
    );
    for (const record of own) expect(record).toMatchObject({ session_key, account: "Acme", model: "scripted" });
    expect(own.find(({ purpose }) => purpose === "subturn")).toMatchObject({ total_tokens: 220, cost_usd: 0.0004 });

    const sum = (field) => own.reduce((total, record) => total + (record[field] ?? 0), 0);
    const { total, days } = await stack.control("usage", { channel: "test", sender_id: "ada" });
    expect(total).toMatchObject({ calls: own.length, total_tokens: sum("total_tokens") });
    expect(total.cost_usd).toBeCloseTo(sum("cost_usd"), 9);
    expect(days).toMatchObject([{ day: own[0].time.slice(0, 10) }]);
    expect((await stack.control("usage.other", {})).total.calls).toBe(0);
    expect(await stack.control("usage.other", { channel: "test" })).toMatchObject({ code: "forbidden" });
    expect((await stack.run(["usage"])).stdout).toMatch(/DAY.*test +Acme .*test +ada .*scripted +\d/s);

    const { messages, before } = await stack.control("transcript", { session_key, limit: 2 });
    expect(messages.map(({ content }) => content)).toEqual(["More.", "Again."]);
    const earlier = await stack.control("transcript", { session_key, before });
    expect(earlier.messages[0].content).toContain("Go.");
    expect(earlier.before).toBeUndefined();
    const { sessions } = await stack.control("sessions", { channel: "test", sender_id: "ada" });
    expect(sessions).toMatchObject([{ title: expect.stringContaining("Go.") }]);
    expect((await stack.control("session", { session_key })).history.length).toBeLessThan(earlier.messages.length + 2);
  });

  it("charge an estimate for a call that was stopped", async () => {
    const held = gate();
    const chat = stack.chat([() => held.pass().then(() => says("Late."))]);
    chat.send("Go.", { sender_id: "bob" });
    await held.reached;
    await chat.ask("/stop", { sender_id: "bob" });
    const [record] = await recordsOf(stack, "bob", 1);
    expect(record).toMatchObject({ total_tokens: 0, estimated_usd: expect.toSatisfy((usd) => usd > 0.001) });
    held.open();
  });
});

it("a record that was booked while NATS was away is published after its worker's death", async () => {
  const stack = await ownStack();
  const held = gate();
  stack
    .chat([() => held.pass().then(() => says("Done.", usage(10, 1))), says("Done.")])
    .send("Go.", { sender_id: "ada" });
  await held.reached;
  await stack.brokers.nats?.kill();
  held.open();
  await until("the booking", () => stack.redis.exists("krill:{usage}:unpublished"));
  await stack.running("turn-worker")[0]?.kill();
  await stack.startBroker("nats");
  await until("the record", () =>
    records(stack).then(
      ({ length }) => length,
      () => false,
    ),
  );
  expect(await records(stack)).toMatchObject([{ sender_id: "ada", total_tokens: 11 }]);
});

describe("caps", () => {
  it("200 chats at once on three workers use the cap up, and do not pass it", async () => {
    let billed = 0;
    const stack = await ownStack({
      services: { "turn-worker": 3, subturn: 0 },
      config: (stack) =>
        priced(stack, {
          agents: { defaults: { max_tokens: 2000, max_parallel_turns: 64 } },
          krill: { limits: { usd_per_account_per_day: 1 } },
        }),
      model(request) {
        billed += (1000 + 10 * limitOf(request)) / 1e6;
        return says("As long as I may.", usage(1000, limitOf(request)));
      },
    });
    const finals = await Promise.all(Array.from({ length: 200 }, (_, id) => new Person(stack, `u${id}`).ask("Go.")));
    expect(new Set(finals.map(({ code = "reply" }) => code))).toEqual(new Set(["reply", "spending_limit"]));
    expect(billed).toBeLessThanOrEqual(1);
    expect(billed).toBeGreaterThan(0.97);
    expect(await new Person(stack, "u0").ask("Go.", { account: "other" })).toMatchObject({ kind: "reply" });
  });

  it("a small remainder shortens the answer, and a dead worker's reservation is returned", async () => {
    const held = gate();
    const stack = await ownStack({
      services: { subturn: 0 },
      config: (stack) => priced(stack, { krill: { limits: { usd_per_sender_per_day: 0.02 } } }),
      async model(request) {
        if (stack.model.requests.length === 1) await held.pass();
        return lastText(request) === "Go." ? says("Long.", usage(3000, limitOf(request))) : puppet(request);
      },
    });
    const ada = new Person(stack, "ada");
    const id = ada.send("Go.");
    await held.reached;
    await stack.crash("turn-worker");
    expect(await ada.final(id)).toMatchObject({ content: "Long." });
    const [first, second] = stack.model.requests.map(limitOf);
    expect([first > 1000, first < 2000, second]).toEqual([true, true, first]);
    expect(await ada.ask("More.", { chat_id: "new" })).toMatchObject({ code: "spending_limit" });
    expect(await ada.ask("/help")).toMatchObject({ kind: "reply" });
    expect(await new Person(stack, "bob").ask("Hi.")).toMatchObject({ content: "heard Hi." });
    expect(await stack.redis.keys("krill:{usage}:held:*")).toEqual([]);

    stack.configure({ krill: { limits: { usd_per_sender_per_day: 1 } } });
    const worker = stack.launch("turn-worker");
    await worker.logged(/the price of "scripted" is not known/);
    expect(await worker.exited).toBe(1);
    held.open();
  });
});
