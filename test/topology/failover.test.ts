import { describe, expect, it } from "vitest";
import { type Fault, runTrial } from "../chaos/trial.ts";
import { askRedis } from "../support/redis-cluster.ts";
import { masters } from "../support/redis-keys.ts";
import { hasServerPrograms } from "../support/servers.ts";
import type { Stack } from "../support/stack.ts";
import { natsCluster, redisCluster, redisSentinels } from "./layouts.ts";

async function expectNoHarm(urls: object, fault: Fault, krill = {}) {
  const { violations, figures } = await runTrial({ seed: 1, messages: 90, urls, faults: [fault], krill });
  expect(violations).toEqual({});
  expect(figures).toMatchObject({ messages: 90, faults: 1, errorReplies: 0, crashes: 0 });
}

// Redis acknowledges a write before its replica has it. These tests pause writes first, so that none is in between;
// lost-writes.test.ts is about the writes that are.
describe.runIf(await hasServerPrograms())("turns go on", { timeout: 180_000 }, () => {
  it("on a Redis Cluster, when one master dies and another falls silent", async () => {
    const { url, nodes } = await redisCluster();
    await expectNoHarm({ redis: url }, async ({ redis }: Stack) => {
      const sizes = await Promise.all(masters(redis).map((node) => node.dbsize()));
      expect(sizes.filter((size) => size > 0)).toHaveLength(3);
      await askRedis(nodes[0], "client", "pause", 60_000, "write");
      await nodes[0].kill();
      await nodes[3].logged("Failover election won");
      await askRedis(nodes[1], "client", "pause", 60_000, "write");
      nodes[1].freeze();
    });
  });

  it("through a Sentinel failover", async () => {
    const { url, master, replica } = await redisSentinels();
    await expectNoHarm({ redis: url }, async ({ redis }: Stack) => {
      await redis.call("client", "pause", 60_000, "write");
      await master.kill();
    });
    expect(replica.output).toMatch(/(MASTER|PRIMARY) MODE enabled/);
  });

  it("through the loss of the NATS node that leads the inbound stream", async () => {
    const { url, nodes } = await natsCluster();
    const loseLeader = async ({ nats }: Stack) => {
      const { cluster } = await (await nats.jetstreamManager()).streams.info("KRILL_INBOUND");
      expect(cluster?.replicas).toHaveLength(2);
      await nodes[Number(cluster?.leader?.at(-1))].kill();
    };
    await expectNoHarm({ nats: url }, loseLeader, { stream_replicas: 3 });
  });
});
