import { Queue } from "bullmq";
import { expect, it, onTestFinished, vi } from "vitest";
import { silentLogger } from "#telemetry";
import { transientKeys } from "../../test/support/redis-keys.ts";
import { sharedStack } from "../../test/support/use-stack.ts";
import { Consumer } from "./consumer.ts";
import { Queues, queueOptions } from "./queues.ts";

const stack = sharedStack({
  services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 },
  brokerSettings: { redis: "appendonly no" },
});

it("keeps nothing of finished jobs, even of one that first failed", async () => {
  const { redis } = stack;
  const runs: number[] = [];
  async function handle({ data }) {
    if (runs.push(data) === 1) throw new Error("not yet");
  }
  const consumer = new Consumer<number>({ redis, log: silentLogger, slots: 32, lockMs: 30_000, handle });
  onTestFinished(() => consumer.close());
  await consumer.serve("work");
  const queues = new Queues(redis);

  await Promise.all(Array.from({ length: 1000 }, (_, number) => queues.add("work", `job-${number}`, number)));

  await expect.poll(() => runs.length).toBe(1001);
  await expect.poll(() => transientKeys(redis)).toEqual([]);
  expect(await redis.xlen("krill:q:{work}:work:events")).toBeLessThan(300);
});

it("leaves a job of a newer format for another worker", async () => {
  const { redis } = stack;
  const handle = vi.fn();
  const consumer = new Consumer({ redis, log: silentLogger, slots: 1, lockMs: 30_000, handle });
  onTestFinished(() => consumer.close());
  await consumer.serve("newer");
  const queue = new Queue("newer", queueOptions(redis, "newer"));

  await queue.add("v2", "data", { jobId: "job" });

  await expect.poll(async () => (await queue.getJob("job"))?.attemptsStarted).toBeGreaterThan(1);
  expect(handle).not.toHaveBeenCalled();
});
