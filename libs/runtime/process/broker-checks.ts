// What a service makes sure of before it takes any work.
import { ErrorCode } from "nats";
import { errorCode, errorText, every, KrillError } from "#core/protocol";
import { checkStreams, isNatsOutage, refusalOf } from "#infra/nats";
import { checkRedis } from "#infra/redis";
import { openRecords } from "#infra/storage";
import { HEARTBEAT_MS, Identity, MIX_UP } from "#runtime/fleet";
import { retryTransient } from "#runtime/retry";
import type { Runtime } from "./runtime.ts";

/** Waits for what may pass, and throws for what the operator must mend. */
export async function checkBrokers({
  redis,
  bus,
  settings,
  log,
}: Pick<Runtime, "redis" | "bus" | "settings" | "log">): Promise<void> {
  const { stream_replicas } = settings.current.config.krill;
  const warnings = [
    ...(await retryTransient(log, "reach Redis", () => checkRedis(redis))),
    ...(await retryTransient(log, "reach JetStream", async () =>
      checkStreams(await bus.manager(), stream_replicas).catch(explainJetStream),
    )),
  ];
  for (const warning of warnings) log.warn(warning);
}

/** Throws if the brokers and the storage are not one deployment's. Finding that later ends the process. */
export async function keepIdentity({
  redis,
  bus,
  settings,
  log,
}: Pick<Runtime, "redis" | "bus" | "settings" | "log">): Promise<void> {
  const identity = new Identity(redis, bus, openRecords(settings.current));
  const endIfMixedUp = (error: unknown): void => {
    if (errorCode(error) !== MIX_UP) return;
    log.fatal({ code: MIX_UP }, errorText(error));
    process.exit(1);
  };
  const id = await retryTransient(log, "set up the brokers and the storage", () =>
    identity.establish().catch(explainJetStream),
  );

  // A broker may come back empty, or as another one behind the same name.
  every(HEARTBEAT_MS, () => redis.status === "ready" && identity.keepInRedis(id).catch(endIfMixedUp));
  bus.onReconnect(() => retryTransient(log, "reach JetStream", () => identity.keepInNats(id)).catch(endIfMixedUp));
}

export function explainJetStream(error: unknown): never {
  const refusal = refusalOf(error);
  if (refusal) {
    const message = `JetStream refuses Krill's streams: ${refusal.description}. See the NATS settings in docs/access.md.`;
    throw new KrillError("nats_unusable", message, { retryable: isNatsOutage(error) });
  }
  if (errorCode(error) !== ErrorCode.NoResponders) throw error;
  throw new KrillError("nats_unusable", "JetStream does not answer. Start nats-server with -js.", { retryable: true });
}
