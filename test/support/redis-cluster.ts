import { Redis } from "ioredis";
import type { Broker } from "../../services/cli/brokers/broker.ts";
import { freePorts } from "./ports.ts";
import { Server } from "./servers.ts";
import { until } from "./wait.ts";

const MASTERS = 3;
const SLOTS = 16_384;

/** One command on a connection of its own. */
export async function askRedis({ port }: Server, command: string, ...args: (string | number)[]) {
  const redis = new Redis({ host: "127.0.0.1", port, protocol: 2, retryStrategy: null, enableReadyCheck: false });
  redis.on("error", () => {});
  try {
    return (await redis.call(command, ...args)) as any;
  } finally {
    redis.disconnect();
  }
}

export function redisSettings(port: number, ...more: string[]) {
  return ["bind 127.0.0.1", `port ${port}`, 'save ""', "appendonly yes", "repl-diskless-sync-delay 0", ...more].join(
    "\n",
  );
}

export function untilReplicating(replica: Server) {
  return until("a replica to catch up", async () => /master_link_status:up/.test(await askRedis(replica, "info")));
}

/** Three masters, which come first in `nodes`, and optionally a replica of each. */
export class RedisCluster implements Broker {
  readonly inDocker = false;
  readonly url: string;
  readonly port: number;

  private constructor(readonly nodes: Server[]) {
    this.port = nodes[0].port;
    this.url = `redis+cluster://${nodes.map(({ port }) => `127.0.0.1:${port}`)}`;
  }

  static async start(root: string, { replicas = false, settings = "", nodeTimeoutMs = 15_000 } = {}) {
    const size = replicas ? 2 * MASTERS : MASTERS;
    const ports = await freePorts(2 * size);
    const busPorts = ports.splice(size);
    const nodes = ports.map((port, index) => {
      const own = ["cluster-enabled yes", `cluster-port ${busPorts[index]}`, `cluster-node-timeout ${nodeTimeoutMs}`];
      return new Server("redis", root, port, redisSettings(port, ...own, settings));
    });
    await Promise.all(nodes.map((node) => node.start()));

    const boundary = (index: number) => Math.floor((index * SLOTS) / MASTERS);
    for (const [index, node] of nodes.entries()) {
      await askRedis(node, "cluster", "set-config-epoch", index + 1);
      if (index < MASTERS) await askRedis(node, "cluster", "addslotsrange", boundary(index), boundary(index + 1) - 1);
      for (let met = 0; met < index; met++)
        await askRedis(node, "cluster", "meet", "127.0.0.1", ports[met], busPorts[met]);
    }
    const cluster = new RedisCluster(nodes);
    await cluster.#untilHealthy();
    for (const [index, replica] of nodes.slice(MASTERS).entries()) {
      await askRedis(replica, "cluster", "replicate", await askRedis(nodes[index], "cluster", "myid"));
    }
    await Promise.all(nodes.slice(MASTERS).map(untilReplicating));
    return cluster;
  }

  async restart() {
    await Promise.all(this.nodes.map((node) => node.start()));
    await this.#untilHealthy();
    return this;
  }

  async stop() {
    await Promise.all(this.nodes.map((node) => node.kill("SIGTERM")));
  }

  async kill() {
    await Promise.all(this.nodes.map((node) => node.kill()));
  }

  async #untilHealthy() {
    for (const node of this.nodes) {
      const state = () => askRedis(node, "cluster", "info").catch(() => "");
      await until("the cluster to form", async () => /cluster_state:ok/.test(await state()));
    }
  }
}
