import { setTimeout as sleep } from "node:timers/promises";
import { expect, it, onTestFinished } from "vitest";
import { sharedStack } from "../../../test/support/use-stack.ts";
import { Takeover } from "./takeover.ts";

const stack = sharedStack({ services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 } });

it("gives up on a process that is cut off from Redis only when it keeps failing to answer", async () => {
  const answers = ["alive", "no_answer", "alive"] as const;
  const verdicts: string[] = [];
  let asked = 0;
  const ask = async () => answers[asked++] ?? sleep(500, "no_answer" as const);
  const takeover = new Takeover({ id: "judge", redis: stack.redis, nudges: { ask }, lockMs: 1000 });
  onTestFinished(() => takeover.leave());
  await stack.redis.zadd("krill:{fleet}:beats", Date.now() - 10_000, "cut-off");
  takeover.watch({ reclaim: async (given) => void verdicts.push(given["cut-off"]) });

  await expect.poll(() => verdicts).toContain("no_answer");
  expect(verdicts.slice(0, 3)).toEqual(["alive", "alive", "alive"]);
});
