import { type JetStreamManager, type NatsError, nanos, RetentionPolicy, type StreamConfig } from "nats";
import { STREAMS, subjects } from "#core/protocol";

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;
const STREAM_NOT_FOUND = 10059;

const DEFINITIONS: Partial<StreamConfig>[] = [
  // A work queue keeps a message until ingress acknowledges it, however long that takes, and no longer.
  {
    name: STREAMS.inbound,
    subjects: [subjects.inbound(">")],
    retention: RetentionPolicy.Workqueue,
    // The shortest that NATS allows. Its window spans all channels, so one's Nats-Msg-Id would swallow another's message.
    duplicate_window: nanos(100),
  },
  {
    name: STREAMS.outbound,
    subjects: [subjects.outbound(">")],
    max_age: nanos(7 * DAY_MS),
    duplicate_window: nanos(DAY_MS),
  },
  { name: STREAMS.dead, subjects: [subjects.dead(">")], max_age: nanos(14 * DAY_MS), max_bytes: 256 * 2 ** 20 },
  { name: STREAMS.events, subjects: ["krill.events.>"], max_age: nanos(DAY_MS), max_bytes: 256 * 2 ** 20 },
];

export function isStreamMissing(error: unknown): boolean {
  return (error as NatsError).api_error?.err_code === STREAM_NOT_FOUND;
}

/** Creates the streams that are missing. One that exists is left as it is, so an operator's changes stay. */
export async function ensureStreams(manager: JetStreamManager, replicas: number): Promise<void> {
  for (const definition of DEFINITIONS) {
    try {
      await manager.streams.info(definition.name as string);
    } catch (error) {
      if (!isStreamMissing(error)) throw error;
      await manager.streams.add({ ...definition, num_replicas: replicas });
    }
  }
}
