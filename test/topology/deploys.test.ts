import { describe, expect, it } from "vitest";
import { runTrial, trialConfig } from "../chaos/trial.ts";
import { lastText } from "../support/chat.ts";
import type { ServiceName } from "../support/processes.ts";
import { says } from "../support/scripted-model.ts";
import type { Stack } from "../support/stack.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);

it("a rolling restart under load, which raises and lowers `shards`, gives no error", { timeout: 180_000 }, async () => {
  // A lock that outlasts the test shows that nothing waits for one to lapse.
  const krill = { lock_sec: 600 };
  const replace = (name: ServiceName, shards: number) => async (stack: Stack) => {
    const [old] = stack.running(name);
    stack.configure(trialConfig(stack, { ...krill, shards }));
    await stack.start(name);
    expect(await old.stop()).toBe(0);
  };
  const faults = [
    replace("ingress", 5),
    replace("tool-executor", 5),
    replace("turn-worker", 1),
    replace("subturn", 1),
    replace("ingress", 1),
  ];
  const { violations, figures } = await runTrial({ seed: 2, messages: 250, faults, krill });

  expect(violations).toEqual({});
  expect(figures).toMatchObject({ messages: 250, faults: 5, errorReplies: 0, unknownOutcomes: 0 });
});

describe("a narrowed service", () => {
  const none = { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 };
  const stack = sharedStack({ services: none, config: { krill: { shards: 2 } } });

  it("takes only its --channels or its --shards, and the rest waits for whoever does", async () => {
    await Promise.all([
      stack.start("ingress", { args: ["--channels", "left"] }),
      stack.start("turn-worker", { args: ["--shards", "0"] }),
    ]);
    const elsewhere = stack.chat(echo, { channel: "right" });
    const chats = Array.from({ length: 8 }, () => stack.chat(echo, { channel: "left" }));
    const shards = await Promise.all(chats.map(async (chat) => Number.parseInt((await chat.key()).slice(-1), 16) % 2));
    const onShard = (shard: number) => chats.filter((_, index) => shards[index] === shard);
    expect(new Set(shards).size).toBe(2);

    elsewhere.send("hello");
    for (const chat of onShard(1)) await chat.queue("hello");
    await Promise.all(onShard(0).map((chat) => chat.ask("hello")));
    expect(onShard(1).flatMap(({ requests }) => requests)).toEqual([]);
    expect(await elsewhere.session()).toMatchObject({ code: "unknown_session" });

    await Promise.all([
      stack.start("ingress", { args: ["--channels", "right"] }),
      stack.start("turn-worker", { args: ["--shards", "1"] }),
    ]);
    await until("every answer", () => [elsewhere, ...chats].every(({ finals }) => finals.length === 1));
  });
});
