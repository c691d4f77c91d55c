import { expect, it, onTestFinished } from "vitest";
import { masters } from "../../../test/support/redis-keys.ts";
import { sharedStack } from "../../../test/support/use-stack.ts";
import { Reloads } from "./reloads.ts";

const stack = sharedStack({ services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 } });

it("asks for a reload, and hears its outcome, while Redis is full", async () => {
  const limit = (bytes) => Promise.all(masters(stack.redis).map((node) => node.config("SET", "maxmemory", bytes)));
  const reloads = new Reloads(stack.redis, { on() {}, send() {} } as any, "worker");
  await reloads.serve(async () => "a bad config");
  await limit(1);
  onTestFinished(() => limit(0));

  const revision = await reloads.ask("hash");
  await reloads.check();

  const outcomes = await reloads.outcomes(revision, async () => ["worker"], AbortSignal.timeout(30_000));
  expect(outcomes).toEqual({ worker: "a bad config" });
});
