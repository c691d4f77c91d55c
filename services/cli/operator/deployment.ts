// Finds the brokers that an operator's command should use.
import type { NatsConnection } from "nats";
import { loadConfig, type Settings } from "#core/config";
import { errorCode, errorText, KrillError } from "#core/protocol";
import { Bus, connectNats, natsUrl } from "#infra/nats";
import { connectRedis, type RedisClient, redisUrl } from "#infra/redis";
import { silentLogger } from "#infra/telemetry";
import { Sessions } from "#runtime/admin";
import type { BrokerKind } from "../brokers/broker.ts";
import { adoptRunningBrokers, hasUrl, isDormant, startPrivateBrokers } from "../private-brokers.ts";
import { say, warningLogger } from "./output.ts";

export const openRedis = (): Promise<RedisClient> => connectRedis(redisUrl(), silentLogger, { wait: false });

export const openNats = (): Promise<NatsConnection> =>
  connectNats(natsUrl(), { name: "krill-cli", log: silentLogger, wait: false });

export function busOf(nats: NatsConnection, { config: { krill } }: Settings): Bus {
  return new Bus(nats, { replicas: krill.stream_replicas, streamBytes: krill.stream_mb * 2 ** 20, redact: String });
}

/** A private broker keeps its data while `krill up` is not running, so it is started for the length of `work`. */
async function withBroker(settings: Settings, kind: BrokerKind, work: () => Promise<void>): Promise<void> {
  await adoptRunningBrokers();
  const stop = isDormant(settings.home, kind) ? await startPrivateBrokers(settings, say, [kind]) : undefined;
  try {
    await work();
  } finally {
    await stop?.();
  }
}

export async function withNats(work: (nats: NatsConnection) => Promise<void>): Promise<void> {
  await withBroker(await loadConfig(), "nats", async () => {
    const nats = await openNats();
    await work(nats).finally(() => nats.close());
  });
}

export async function withRedis(work: (redis: RedisClient) => Promise<void>): Promise<void> {
  await withBroker(await loadConfig(), "redis", async () => {
    const redis = await openRedis();
    await work(redis).finally(() => redis.disconnect());
  });
}

export interface SessionAccess {
  filesOnly?: boolean;
  /** The command removes history, which a Redis that is out of reach could bring back. */
  destructive?: boolean;
}

export async function withSessions(access: SessionAccess, work: (sessions: Sessions) => Promise<void>): Promise<void> {
  const settings = await loadConfig();
  const run = (redis?: RedisClient): Promise<void> =>
    work(new Sessions(settings, warningLogger(), redis)).finally(() => redis?.disconnect());
  if (access.filesOnly) return run();

  await withBroker(settings, "redis", async () => {
    const redis = await openRedis().catch((error) => {
      if (errorCode(error) !== "redis_unavailable") throw error;
      if (!hasUrl("redis")) return undefined; // Nothing says that this home has a Redis.
      if (access.destructive) {
        const risk = "Redis may still hold the session and would write it back; if it does not, add --files-only.";
        throw new KrillError("redis_unavailable", `${errorText(error)} ${risk}`);
      }
      say(`warning: only the files are used. ${errorText(error)}`);
      return undefined;
    });
    await run(redis);
  });
}
