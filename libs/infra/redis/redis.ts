import { Cluster, Redis, type RedisOptions } from "ioredis";
import { readTlsFiles } from "#core/credentials";
import { errorText, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { openCluster } from "./cluster.ts";
import { allowScriptsWhenFull } from "./scripts.ts";
import { tlsOptions } from "./tls.ts";

export type RedisClient = Redis | Cluster;

const URL_PATTERN = /^(rediss?)(?:\+(cluster|sentinel))?:\/\/(?:(.*)@)?([^/?]+)(?:\/([^?]*))?$/i;
const DEFAULT_PORT = 6379;
const DEFAULT_SENTINEL_PORT = 26379;
/** A connection that leaves a command unanswered this long is replaced. BullMQ blocks for up to 10 s. */
const SILENCE_MS = 15_000;

export const redisUrl = (): string => process.env.KRILL_REDIS_URL?.trim() || "redis://127.0.0.1:6379";

/** Sends the commands of one turn of the event loop in one write, which under load saves most system calls on both sides. */
class BatchingRedis extends Redis {
  override sendCommand(...args: Parameters<Redis["sendCommand"]>): unknown {
    const { stream } = this;
    if (stream?.writableCorked === 0) {
      stream.cork();
      setImmediate(() => stream.uncork());
    }
    return super.sendCommand(...args);
  }
}

const reconnectDelay = (attempt: number): number => Math.min(attempt * 100, 1000);

/**
 * Opens `redis://host:port/db`, `redis+cluster://host:port,host:port` or `redis+sentinel://host:port,host:port/master/db`.
 * `rediss` in place of `redis` means TLS.
 */
function createClient(url: string, log: Logger): RedisClient {
  const [, scheme, topology, credentials, hosts, path = ""] = URL_PATTERN.exec(url.trim()) ?? [];
  if (!scheme || !hosts) {
    throw new KrillError("invalid_url", "KRILL_REDIS_URL is not a Redis URL. Write it as redis://:password@host:6379.");
  }
  const { username, password } = new URL(`redis://${credentials?.replace(/[/?#]/g, encodeURIComponent) ?? ""}@host`);
  const nodes = hosts.split(",").map((host) => {
    const address = new URL(`redis://${host}`);
    const port =
      Number(address.port) || (topology?.toLowerCase() === "sentinel" ? DEFAULT_SENTINEL_PORT : DEFAULT_PORT);
    return { host: address.hostname.replace(/^\[|\]$/g, ""), port };
  });
  const files = readTlsFiles(process.env, "KRILL_REDIS_TLS");
  const tlsFor =
    scheme.toLowerCase() === "rediss"
      ? tlsOptions(
          files,
          nodes.map(({ host }) => host),
        )
      : undefined;
  if (!tlsFor && Object.keys(files).length > 0) {
    throw new KrillError(
      "invalid_url",
      "KRILL_REDIS_TLS_* is set, but KRILL_REDIS_URL has no TLS. Begin it with rediss.",
    );
  }
  const tls = tlsFor?.();
  const options: Omit<RedisOptions, "replyMapping"> = {
    username: decodeURIComponent(username) || undefined,
    password: decodeURIComponent(password) || undefined,
    tls,
    protocol: 2,
    // Commands wait out an outage. Every script tolerates being sent again.
    maxRetriesPerRequest: null,
    retryStrategy: reconnectDelay,
    reconnectOnError: (error) => error.message.startsWith("READONLY") && 2,
    keepAlive: 10_000,
    socketTimeout: SILENCE_MS,
  };

  switch (topology?.toLowerCase()) {
    case "cluster": {
      if (Number(path)) log.warn(`A Redis Cluster has only database 0, so /${path} in KRILL_REDIS_URL has no effect.`);
      return openCluster(nodes, { redisOptions: options, clusterRetryStrategy: reconnectDelay }, tlsFor);
    }
    case "sentinel": {
      const [, name, db] = /^(.*?)(?:\/(\d+))?$/.exec(path) ?? [];
      return new BatchingRedis({
        ...options,
        name: name || "mymaster",
        db: Number(db) || 0,
        sentinels: nodes,
        sentinelUsername: options.username,
        sentinelPassword: options.password,
        enableTLSForSentinelMode: tls !== undefined,
        sentinelTLS: nodes.length === 1 ? tlsFor?.(nodes[0]?.host) : tls,
        sentinelRetryStrategy: reconnectDelay,
        failoverDetector: true,
      });
    }
    default:
      return new BatchingRedis({ ...options, ...nodes[0], tls: tlsFor?.(nodes[0]?.host), db: Number(path) || 0 });
  }
}

export interface ConnectOptions {
  /** False: fail at the first error, as a command-line tool should. */
  wait?: boolean;
}

/** Resolves once Redis answers, saying meanwhile what it is waiting for. */
export async function connectRedis(
  url: string,
  log: Logger,
  { wait = true }: ConnectOptions = {},
): Promise<RedisClient> {
  const redis = createClient(url, log);
  allowScriptsWhenFull(redis);
  const address = url.replace(/\/\/.*@/, "//");
  let connected = false;
  let reported = "";
  await new Promise<void>((resolve, reject) => {
    redis.on("ready", () => {
      if (connected) log.info({ url: address }, "reconnected to Redis");
      connected = true;
      reported = "";
      resolve();
    });
    redis.on("error", (error: Error) => {
      const cause = errorText(error);
      const refused = /^(NOAUTH|WRONGPASS)/.test(cause);
      if (Object(error).command?.name === "select") {
        // ioredis would carry on in database 0, which may be another deployment's.
        redis.disconnect(connected);
        const message = `Redis at ${address} refuses that database: ${cause}. Name one that it has in KRILL_REDIS_URL.`;
        if (connected) log.error(message);
        reject(new KrillError("redis_unusable", message));
      } else if (!connected && (refused || !wait)) {
        redis.disconnect();
        const remedy = refused ? "Check the password in KRILL_REDIS_URL." : "Start it, or set KRILL_REDIS_URL.";
        reject(new KrillError("redis_unavailable", `Cannot use Redis at ${address}: ${cause}. ${remedy}`));
      } else if (cause !== reported) {
        reported = cause;
        log.warn({ url: address, cause }, "waiting for Redis");
      }
    });
  });
  return redis;
}

export function masterNodes(redis: RedisClient): Redis[] {
  return redis instanceof Cluster ? redis.nodes("master") : [redis];
}

/** The fields of `INFO` on each node that takes writes. */
export async function redisInfo(redis: RedisClient, ...sections: string[]): Promise<Record<string, string>[]> {
  const reports = await Promise.all(masterNodes(redis).map((node) => node.info(...sections)));
  return reports.map((report) => Object.fromEntries(report.split("\r\n").map((line) => line.split(":"))));
}
