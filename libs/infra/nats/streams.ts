import { DiscardPolicy, type JetStreamManager, nanos, RetentionPolicy, type StreamConfig, type StreamInfo } from "nats";
import { STREAMS, subjects } from "#core/protocol";
import { JETSTREAM, jetStreamCode } from "./errors.ts";

const DAY_MS = 24 * 3_600_000;
const LEAST_TOTAL_BYTES = 16 * 2 ** 20;

interface Definition {
  /** Its part of the room that all streams have together. */
  share: number;
  config: Partial<StreamConfig> & Pick<StreamConfig, "name" | "subjects">;
}

const DEFINITIONS: Definition[] = [
  {
    share: 0.55,
    config: {
      name: STREAMS.outbound,
      subjects: [subjects.outbound(">")],
      max_age: nanos(7 * DAY_MS),
      duplicate_window: nanos(DAY_MS),
    },
  },
  {
    share: 0.25,
    // A work queue keeps a message until ingress acknowledges it, however long that takes, and no longer.
    config: {
      name: STREAMS.inbound,
      subjects: [subjects.inbound(">")],
      retention: RetentionPolicy.Workqueue,
      discard: DiscardPolicy.New,
      // The shortest that NATS allows. Its window spans all channels, so one's Nats-Msg-Id would swallow another's message.
      duplicate_window: nanos(100),
    },
  },
  { share: 0.05, config: { name: STREAMS.dead, subjects: [subjects.dead(">")], max_age: nanos(14 * DAY_MS) } },
  { share: 0.05, config: { name: STREAMS.events, subjects: ["krill.events.>"], max_age: nanos(DAY_MS) } },
];

export interface StreamOptions {
  replicas: number;
  /** The most that the streams may hold together. */
  streamBytes: number;
}

export function isStreamMissing(error: unknown): boolean {
  return jetStreamCode(error) === JETSTREAM.streamNotFound;
}

export function findStream(manager: JetStreamManager, name: string): Promise<StreamInfo | undefined> {
  return manager.streams.info(name).catch((error) => (isStreamMissing(error) ? undefined : Promise.reject(error)));
}

/** Creates the streams that are missing. One that has been used is left as it is, so an operator's changes stay. */
export async function ensureStreams(manager: JetStreamManager, options: StreamOptions): Promise<void> {
  const found = await Promise.all(DEFINITIONS.map(({ config }) => findStream(manager, config.name)));
  if (found.every(Boolean)) return;

  const account = await manager.getAccountInfo();
  const { limits } = account.tiers?.[`R${options.replicas}` as "R1"] ?? account;
  const allowed = (bytes: number): number => (bytes > 0 ? bytes : Number.POSITIVE_INFINITY);
  const perStream = allowed(limits.storage_max_stream_bytes);
  const first = Math.min(options.streamBytes, allowed(limits.max_storage) / options.replicas);
  // A server does not tell its clients how large its own store is, so only a refusal shows that.
  for (let total = first; ; total /= 2) {
    try {
      for (const { share, config } of DEFINITIONS) {
        const max_bytes = Math.floor(Math.min(total * share, perStream));
        const stream = await findStream(manager, config.name);
        if (!stream) await create(manager, { ...config, max_bytes, num_replicas: options.replicas });
        else if (total < first && stream.state.last_seq === 0 && stream.config.max_bytes > max_bytes) {
          await manager.streams.update(config.name, { max_bytes });
        }
      }
      return;
    } catch (error) {
      const noRoom =
        jetStreamCode(error) === JETSTREAM.noStorageLeft || /insufficient (storage|resources)/.test(String(error));
      if (!noRoom || total < LEAST_TOTAL_BYTES) throw error;
    }
  }
}

async function create(manager: JetStreamManager, config: Partial<StreamConfig>): Promise<void> {
  try {
    await manager.streams.add(config);
  } catch (error) {
    if (jetStreamCode(error) === JETSTREAM.streamExists) return; // Another process was first.
    if (!config.duplicate_window || !/duplicates window.*server limit/.test(String(error))) throw error;
    await create(manager, { ...config, duplicate_window: undefined });
  }
}
