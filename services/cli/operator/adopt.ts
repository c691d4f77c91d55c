import { loadConfig } from "#core/config";
import { openRecords } from "#infra/storage";
import { Identity } from "#runtime/fleet";
import { adoptRunningBrokers, isDormant, startPrivateBrokers } from "../private-brokers.ts";
import { busOf, openNats, openRedis } from "./deployment.ts";
import { say } from "./output.ts";

export async function adopt(): Promise<void> {
  const settings = await loadConfig();
  await adoptRunningBrokers();
  const dormant = (["redis", "nats"] as const).filter((kind) => isDormant(settings.home, kind));
  const closers: (() => unknown)[] = [await startPrivateBrokers(settings, say, dormant)];
  try {
    const redis = await openRedis();
    closers.unshift(() => redis.disconnect());
    const nats = await openNats();
    closers.unshift(() => nats.close());
    const records = openRecords(settings);
    const id = await new Identity(redis, busOf(nats, settings), records).adopt();
    console.log(`This Redis, this NATS and ${records.location} now form deployment ${id}.`);
  } finally {
    for (const close of closers) await close();
  }
}
