import { z } from "zod";
import { STREAMS } from "#core/protocol";
import type { Runtime } from "#runtime/process";

export const FleetReport = z.object({
  members: z.array(
    z.object({
      service: z.string(),
      host: z.string(),
      pid: z.int(),
      started_at: z.string(),
      active: z.int().describe("Jobs or messages in hand."),
    }),
  ),
  queues: z.array(z.object({ queue: z.string(), waiting: z.int(), active: z.int(), delayed: z.int() })),
  inbound: z.int().describe("Messages in NATS that no ingress has taken yet."),
  dead: z.int(),
});
export type FleetReport = z.infer<typeof FleetReport>;

export async function reportFleet({
  fleet,
  queues,
  bus,
  settings,
}: Pick<Runtime, "fleet" | "queues" | "bus" | "settings">): Promise<FleetReport> {
  const [members, depths, inbound, dead] = await Promise.all([
    fleet.members(),
    queues.names(settings.current.config.krill.shards).then((names) => queues.depths(names)),
    bus.state(STREAMS.inbound),
    bus.state(STREAMS.dead),
  ]);
  return {
    members: members
      .sort((a, b) => a.service.localeCompare(b.service) || a.startedAt - b.startedAt)
      .map(({ service, host, pid, startedAt, active }) => {
        return { service, host, pid, started_at: new Date(startedAt).toISOString(), active };
      }),
    queues: depths,
    inbound: inbound.messages,
    dead: dead.messages,
  };
}
