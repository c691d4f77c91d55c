import { STREAMS } from "#core/protocol";
import type { Levels } from "#infra/telemetry";
import type { Runtime } from "./runtime.ts";

/** The gauges of a scrape. It must be answered while a broker is down, so that broker's are left out. */
export async function measureLevels({
  redis,
  queues,
  bus,
  fleet,
  settings,
}: Pick<Runtime, "redis" | "queues" | "bus" | "fleet" | "settings">): Promise<Levels> {
  const depths = async (): Promise<Levels["queues"]> =>
    queues.depths(await queues.names(settings.current.config.krill.shards));
  const sizes = async (): Promise<Levels["streams"]> => {
    const [inbound, dead] = await Promise.all([bus.state(STREAMS.inbound), bus.state(STREAMS.dead)]);
    return { inbound: inbound.messages, dead: dead.messages };
  };
  return {
    active: fleet.active(),
    queues: redis.status === "ready" ? await depths().catch(() => undefined) : undefined,
    streams: bus.connected ? await sizes().catch(() => undefined) : undefined,
  };
}
