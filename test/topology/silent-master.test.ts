import { once } from "node:events";
import { expect, it, onTestFinished } from "vitest";
import { z } from "zod";
import { Consumer, connectRedis, Queues } from "#infra/redis";
import { silentLogger } from "#infra/telemetry";
import { JobLocks } from "../../libs/infra/redis/job-locks.ts";
import { askRedis } from "../support/redis-cluster.ts";
import { hasServerPrograms } from "../support/servers.ts";
import { gate, until } from "../support/wait.ts";
import { redisCluster } from "./layouts.ts";

/** Each picks its nodes at random, so it takes many to be sure that some pick the silent one. */
const CLIENTS = 24;

// BullMQ makes its blocking connection anew when a wait is overdue, which is just when a master has fallen silent.
it.runIf(await hasServerPrograms())("connects to a Redis Cluster while one of its masters is silent", async () => {
  const { url, nodes } = await redisCluster();
  const redis = await connectRedis(url, silentLogger);
  onTestFinished(() => redis.disconnect());
  nodes[1].freeze();

  const clients = Array.from({ length: CLIENTS }, () => redis.duplicate().on("error", () => {}));
  onTestFinished(() => clients.forEach((client) => void client.disconnect()));
  await until("every client to connect", () => clients.every(({ status }) => status === "ready"));

  await nodes[4].logged("Failover election won");
  const keyOnSilentMaster = "c";
  const count = (client) => until("a write to succeed", () => client.incr(keyOnSilentMaster).catch(() => 0));
  await Promise.all(clients.map(count));
  expect(await redis.get(keyOnSilentMaster)).toBe(String(CLIENTS));
});

it.runIf(await hasServerPrograms())("leaves a job with a holder that hears of the new master late", async () => {
  const { url, nodes } = await redisCluster();
  const connect = async () => {
    const redis = await connectRedis(url, silentLogger);
    onTestFinished(() => redis.disconnect());
    return redis;
  };
  const [redis, work, lockMs] = [await connect(), gate(), 500];
  const holder = new Consumer({
    redis,
    holder: "a",
    lockMs,
    log: silentLogger,
    schema: z.any(),
    slots: 1,
    handle: work.pass,
  });
  await holder.serve("c");
  await new Queues(redis).add("c", "job", {});
  await work.reached;
  const lock = "krill:q:{c}:c:job:lock";
  await until("the replica to have the job", async () => (await askRedis(nodes[4], "keys", lock)).length > 0);
  nodes[1].freeze();

  await nodes[4].logged("Failover election won");
  const other = await connect();
  const locks = new JobLocks({ redis: other, holder: "b", lockMs }, "krill:q:{c}:c:");
  let taken = 0;
  await until("the job to be taken, or its lock renewed", async () => {
    taken += await locks.reclaim({}, true).catch(() => 0);
    return taken > 0 || (await other.exists(lock).catch(() => 0));
  });
  expect(taken).toBe(0);
  work.open();
  await holder.close();
});

// BullMQ waits for the end of its blocking connection before it fetches again, and a failover is full of redirections.
it.runIf(await hasServerPrograms())("ends a Cluster connection that is redirected while it closes", async () => {
  const { url } = await redisCluster();
  const redis = await connectRedis(url, silentLogger);
  onTestFinished(() => redis.disconnect());
  const copy: any = redis.duplicate();
  await Promise.all(["a", "b", "c"].map((key) => copy.get(key)));
  await Promise.all(copy.nodes().map((node) => node.ping()));
  const [slotOfB, slotOfC] = [3300, 7365];
  copy.slots[slotOfC] = [...copy.slots[slotOfB]];

  const redirected = copy.get("c").catch((error) => error);
  copy.disconnect();
  await once(copy, "end", { signal: AbortSignal.timeout(20_000) });
  expect(await redirected).toBeInstanceOf(Error);
});
