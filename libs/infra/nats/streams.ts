import { DiscardPolicy, type JetStreamManager, nanos, RetentionPolicy, type StreamConfig, type StreamInfo } from "nats";
import { KrillError, STREAMS, subjects, USAGE_DAYS } from "#core/protocol";
import { JETSTREAM, jetStreamCode } from "./errors.ts";

const DAY_MS = 24 * 3_600_000;
const DEPLOYMENT = /\[Krill deployment ([\w-]+)\]/;
const LEAST_TOTAL_BYTES = 16 * 2 ** 20;

interface Definition {
  /** Its part of the room that all streams have together. */
  share: number;
  config: Partial<StreamConfig> & Pick<StreamConfig, "name" | "subjects">;
}

const DEFINITIONS: Definition[] = [
  {
    share: 0.5,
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
  {
    share: 0.1,
    config: {
      name: STREAMS.usage,
      subjects: [subjects.usage(">")],
      max_age: nanos(USAGE_DAYS * DAY_MS),
      duplicate_window: nanos(DAY_MS / 24),
    },
  },
  {
    share: 0.05,
    config: {
      name: STREAMS.requests,
      subjects: ["krill.requests.>"],
      max_age: nanos(1.5 * DAY_MS),
      max_msgs_per_subject: 1,
    },
  },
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

/** Throws if a stream that exists would lose or repeat messages. Returns warnings of lesser faults. */
export async function checkStreams(manager: JetStreamManager, replicas: number): Promise<string[]> {
  const warnings: string[] = [];
  for (const { config: wanted } of DEFINITIONS) {
    const { name, subjects: [subject] = [], retention = RetentionPolicy.Limits } = wanted;
    const config = (await findStream(manager, name))?.config;
    if (!config) continue;
    const remedy = "Delete it once it holds nothing that you need, and Krill makes it again.";
    if (!config.subjects?.some((own) => own === subject || own === subject?.replace(/>$/, "*"))) {
      throw new KrillError("nats_unusable", `The stream ${name} does not take ${subject}. Add that to its subjects.`);
    }
    if (config.retention !== retention) {
      const fault = `The stream ${name} has the retention "${config.retention}", and Krill needs "${retention}".`;
      if (name === STREAMS.inbound)
        throw new KrillError("nats_unusable", `${fault} Old messages would run again. ${remedy}`);
      warnings.push(`${fault} ${remedy}`);
    }
    const limited = config.max_bytes > 0 || config.max_msgs > 0;
    if (name === STREAMS.inbound && (config.max_age > 0 || (limited && config.discard !== DiscardPolicy.New))) {
      warnings.push(
        `The stream ${name} may drop messages that are not answered yet. Give it "discard: new" and no max_age.`,
      );
    }
    if (name !== STREAMS.inbound && (!limited || config.discard === DiscardPolicy.New)) {
      warnings.push(`The stream ${name} makes no room when JetStream is full. Give it a max_bytes and "discard: old".`);
    }
    if (config.num_replicas < replicas) {
      warnings.push(
        `The stream ${name} has ${config.num_replicas} of the ${replicas} replicas in krill.stream_replicas. Raise that with \`nats stream edit\`.`,
      );
    }
  }
  return warnings;
}

/** The id of the deployment that the streams belong to. It is kept in the inbound stream's description. */
export async function readDeployment(manager: JetStreamManager): Promise<string | undefined> {
  return DEPLOYMENT.exec((await findStream(manager, STREAMS.inbound))?.config.description ?? "")?.[1];
}

export async function markDeployment(manager: JetStreamManager, id: string): Promise<void> {
  const { description = "" } = (await manager.streams.info(STREAMS.inbound)).config;
  const marked = `${description.replace(DEPLOYMENT, "").trim()} [Krill deployment ${id}]`.trim();
  if (marked !== description) await manager.streams.update(STREAMS.inbound, { description: marked });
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
