import { Queue } from "bullmq";
import { expect, it, onTestFinished, vi } from "vitest";
import { z } from "zod";
import { silentLogger } from "#infra/telemetry";
import { transientKeys } from "../../../test/support/redis-keys.ts";
import { sharedStack } from "../../../test/support/use-stack.ts";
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
  const consumer = new Consumer<number>({
    redis,
    holder: "test",
    log: silentLogger,
    schema: z.number(),
    slots: 32,
    lockMs: 30_000,
    handle,
  });
  onTestFinished(() => consumer.close());
  await consumer.serve("work");
  const queues = new Queues(redis);

  await Promise.all(Array.from({ length: 1000 }, (_, number) => queues.add("work", `job-${number}`, number)));

  await expect.poll(() => runs.length).toBe(1001);
  await expect.poll(() => transientKeys(redis)).toEqual([]);
  expect(await redis.xlen("krill:q:{work}:work:events")).toBeLessThan(300);
});

it.each([
  ["v2", 1],
  ["v1", "not a number"],
])("leaves a job that it cannot read for another worker: %s, %j", async (format, data) => {
  const { redis } = stack;
  const handle = vi.fn();
  const consumer = new Consumer({
    redis,
    holder: "test",
    log: silentLogger,
    schema: z.number(),
    slots: 1,
    lockMs: 30_000,
    handle,
  });
  onTestFinished(() => consumer.close());
  await consumer.serve(format);
  const queue = new Queue(format, queueOptions(redis, format));

  await queue.add(format, data, { jobId: "job" });

  await expect.poll(async () => (await queue.getJob("job"))?.attemptsStarted).toBeGreaterThan(1);
  expect(handle).not.toHaveBeenCalled();
});
