import { randomUUID } from "node:crypto";
import type { z } from "zod";
import { isPublic } from "#core/config";
import { KrillError } from "#core/protocol";
import { Bus, connectNats, EVERYONE, Nudges, natsUrl } from "#infra/nats";
import { Consumer, type ConsumerOptions, connectRedis, Queues, type RedisClient, redisUrl } from "#infra/redis";
import { bucketOf } from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import { ActorStore, Archives, Counters, Mailboxes } from "#runtime/actors";
import { Fleet, Takeover } from "#runtime/fleet";
import { retryTransient } from "#runtime/retry";
import { checkBrokers, keepIdentity } from "./broker-checks.ts";
import type { HttpPort } from "./http.ts";
import type { LiveSettings } from "./live-settings.ts";
import { checkAudience, checkSafeguards } from "./safeguards.ts";
import { checkStorage } from "./storage.ts";

export interface ProcessContext {
  name: string;
  log: Logger;
  settings: LiveSettings;
  http?: HttpPort;
  /** Fires at SIGTERM: take no new work. */
  draining: AbortSignal;
  /** Fires when the drain has taken too long: drop what is in hand. */
  overdue: AbortSignal;
}

/** What a service's `main.ts` is given. Everything below that names the members it uses, with `Pick`. */
export interface Runtime extends ProcessContext {
  /** This process's address for nudges. */
  id: string;
  redis: RedisClient;
  store: ActorStore;
  queues: Queues;
  bus: Bus;
  nudges: Nudges;
  mailboxes: Mailboxes;
  fleet: Fleet;
  archives: Archives;
  counters: Counters;
  consumer<Data>(schema: z.ZodType<Data>, slots: number, handle: ConsumerOptions<Data>["handle"]): Consumer<Data>;
  close(): Promise<void>;
}

/** Connects to both brokers, in whatever order they come up. */
export async function openRuntime(context: ProcessContext): Promise<Runtime> {
  const { name, log, settings } = context;
  const { shards, stream_replicas, stream_mb, lock_sec } = settings.current.config.krill;
  const [redis, nats] = await Promise.all([
    connectRedis(redisUrl(), log),
    connectNats(natsUrl(), { name: `krill-${name}`, log }),
  ]);
  const bus = new Bus(nats, { replicas: stream_replicas, streamBytes: stream_mb * 2 ** 20, redact: settings.redact });
  await checkBrokers({ redis, bus, settings, log });

  const id = randomUUID();
  const nudges = new Nudges(bus);
  const store = new ActorStore(redis);
  const queues = new Queues(redis);
  await retryTransient(log, "reach Redis", () => queues.shardsInUse(shards));
  const fleet = new Fleet(redis, nudges, id, name);
  await checkStorage(settings.current, fleet, log);
  await keepIdentity({ redis, bus, settings, log });
  nudges.receive(id);
  nudges.receive(EVERYONE);
  // The others would take a process that cannot be asked for dead.
  if ((await nudges.ask(id, 1000)) === "gone") {
    throw new KrillError("nats_unusable", "The NATS user may not subscribe to krill.internal.>. See docs/access.md.");
  }
  await checkSafeguards(settings.current.config, fleet, log);
  await checkAudience(settings.current.config, fleet, log);
  settings.onReload(({ config }) => checkSafeguards(config, fleet, log));
  fleet.bucket = bucketOf(settings.current)?.url;
  fleet.isPublic = () => isPublic(settings.current.config);
  await fleet.join(() => settings.reload(log));
  const lockMs = Math.round(lock_sec * 1000);
  const takeover = new Takeover({ id, redis, nudges, lockMs });

  return {
    ...context,
    id,
    redis,
    store,
    queues,
    bus,
    nudges,
    fleet,
    mailboxes: new Mailboxes({ store, queues, nudges, shards, log }),
    archives: new Archives(log, bucketOf(settings.current)),
    counters: new Counters(redis),
    consumer(schema, slots, handle) {
      const consumer = new Consumer({ redis, log, schema, slots, handle, holder: id, lockMs });
      takeover.watch(consumer);
      return consumer;
    },
    async close(): Promise<void> {
      await Promise.all([fleet.leave(), takeover.leave()]);
      bus.flushEvents();
      if (bus.connected) await nats.flush().catch(() => {});
      await nats.close();
      redis.disconnect();
    },
  };
}
