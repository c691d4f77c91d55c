import { setTimeout as sleep } from "node:timers/promises";
import { expect, it, onTestFinished } from "vitest";
import { sharedStack } from "../../../test/support/use-stack.ts";
import { Takeover } from "./takeover.ts";

const stack = sharedStack({ services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 } });

/** Judges one process, whose beat has stopped. */
async function judge(nudges, consumer = { queues: 1 }, lockMs = 1000) {
  const verdicts: string[] = [];
  const takeover = new Takeover({ id: "judge", redis: stack.redis, nudges, lockMs });
  onTestFinished(() => takeover.leave());
  await stack.redis.zadd("krill:{fleet}:beats", Date.now() - 10_000, "cut-off");
  takeover.watch(Object.assign(consumer, { reclaim: async (given) => void verdicts.push(given["cut-off"]) }));
  return verdicts;
}

it("gives up on a process that is cut off from Redis only when it keeps failing to answer", async () => {
  const answers = ["alive", "no_answer", "alive"];
  const ask = async (id) => (id === "judge" ? "alive" : (answers.shift() ?? sleep(500, "no_answer")));
  const verdicts = await judge({ ask, connection: "first" });

  await expect.poll(() => verdicts).toContain("no_answer");
  expect(verdicts.slice(0, 3)).toEqual(["alive", "alive", "alive"]);
});

it("gives no verdict while it cannot hear NATS itself", async () => {
  let asked = 0;
  const ask = async () => (++asked <= 4 ? "no_answer" : "gone");
  const verdicts = await judge({ ask, connection: "first" });

  await expect.poll(() => verdicts[0]).toBe("gone");
});

it("does not take a process for dead that has yet to find a restarted NATS", async () => {
  const nudges = {
    connection: "first",
    async ask() {
      if (this.connection === "second") return "alive";
      this.connection = "second";
      return "gone";
    },
  };
  const verdicts = await judge(nudges);

  await expect.poll(() => verdicts[0]).toBe("alive");
});

it("repeats a verdict for a queue that is served only afterwards", async () => {
  const consumer = { queues: 0 };
  const verdicts = await judge({ ask: async () => "gone", connection: "first" }, consumer, 600_000);
  await expect.poll(() => verdicts).toEqual(["gone"]);

  consumer.queues++;

  await expect.poll(() => verdicts).toEqual(["gone", "gone"]);
});
