import { expect, it, onTestFinished } from "vitest";
import { connectRedis } from "#infra/redis";
import { silentLogger } from "#infra/telemetry";
import { hasServerPrograms } from "../support/servers.ts";
import { until } from "../support/wait.ts";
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
