import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { KrillError, parseStored } from "#core/protocol";
import { type Bus, EVERYONE, markDeployment, Nudges, readDeployment } from "#infra/nats";
import { type RedisClient, writeEvenIfFull } from "#infra/redis";
import type { Records } from "#infra/storage";
import { HEARTBEAT_MS, livingMembers } from "./fleet.ts";

const KEY = "krill:deployment";
const RECORD = "deployment.json";
/** By then a running process has marked its emptied broker again, and a dead one is struck off. */
const RESTORE_MS = 4 * HEARTBEAT_MS;

const DeploymentRecord = z.object({ format: z.number(), id: z.string().regex(/^[\w-]+$/) });
const recordOf = (id: string): string => `${JSON.stringify({ format: 1, id })}\n`;
const idIn = (record: string): string => parseStored(DeploymentRecord, record, `the record ${RECORD}`).id;

interface Marks {
  redis?: string;
  nats?: string;
  storage?: string;
}

/**
 * One random id, kept in a deployment's Redis, NATS and storage, so that a process which is given another deployment's
 * refuses to run. The storage gets it first. An empty broker is then one that lost its data, and adopts the id, whereas
 * empty storage is the wrong storage: it would have every chat begin again.
 */
export class Identity {
  constructor(
    private readonly redis: RedisClient,
    private readonly bus: Bus,
    private readonly records: Records,
  ) {}

  /** Throws if the three do not belong together. Returns the id, unless none has one yet. */
  async check(): Promise<string | undefined> {
    return this.#agreed(await this.#read());
  }

  /** As `check`, and marks those that have no id. */
  async establish(): Promise<string> {
    for (const deadline = performance.now() + RESTORE_MS; ; await sleep(250)) {
      const marks = await this.#read();
      const id = this.#agreed(marks) ?? idIn(await this.records.create(RECORD, recordOf(randomUUID())));
      if (!(await this.#runsElsewhere(marks))) {
        await Promise.all([this.keepInRedis(id), this.keepInNats(id)]);
        return id;
      }
      if (performance.now() < deadline) continue;
      const [variable, name] = marks.redis ? ["KRILL_NATS_URL", "NATS"] : ["KRILL_REDIS_URL", "Redis"];
      throw mixUp(
        `Running processes of this deployment use another ${name} than this one. Give all the same ${variable}.`,
      );
    }
  }

  async keepInRedis(id: string): Promise<void> {
    const found = await writeEvenIfFull<string | null>(this.redis, "SET", KEY, id, "NX", "GET");
    if (found && found !== id)
      throw mixUp(`Redis belongs to deployment ${found}, and this process to ${id}. Check KRILL_REDIS_URL.`);
  }

  async keepInNats(id: string): Promise<void> {
    const manager = await this.bus.manager();
    const found = await readDeployment(manager);
    if (found && found !== id)
      throw mixUp(`NATS belongs to deployment ${found}, and this process to ${id}. Check KRILL_NATS_URL.`);
    await this.bus.ensureStreams();
    if (!found) await markDeployment(manager, id);
  }

  /** Makes the three one deployment, whatever they were. */
  async adopt(): Promise<string> {
    const marks = await this.#read();
    const id = marks.redis ?? marks.nats ?? marks.storage ?? randomUUID();
    await this.records.write(RECORD, recordOf(id));
    await writeEvenIfFull(this.redis, "SET", KEY, id);
    await this.bus.ensureStreams();
    await markDeployment(await this.bus.manager(), id);
    return id;
  }

  /** The storage is read last, so that a first start which runs beside this one cannot make it look empty. */
  async #read(): Promise<Marks> {
    const [redis, nats] = await Promise.all([this.redis.get(KEY), this.bus.manager().then(readDeployment)]);
    const record = await this.records.read(RECORD);
    return { redis: redis ?? undefined, nats, storage: record && idIn(record) };
  }

  #agreed({ redis, nats, storage }: Marks): string | undefined {
    if ([redis, nats].every((id) => !id || id === storage)) return storage;
    const of = (id?: string): string => (id ? `deployment ${id.slice(0, 8)}` : "no deployment");
    throw mixUp(
      `Redis belongs to ${of(redis)}, NATS to ${of(nats)} and the storage in ${this.records.location} to ${of(storage)}. ` +
        "Each deployment needs a Redis database, a NATS account and a home or bucket of its own: check KRILL_REDIS_URL, " +
        "KRILL_NATS_URL, KRILL_HOME and KRILL_STORAGE_URL. To move a home into a bucket, run `krill storage push`. " +
        "If these three do belong together as they are, run `krill adopt`.",
    );
  }

  /** Whether one broker has no id although processes that would mark theirs again are running on the other. */
  async #runsElsewhere({ redis, nats }: Marks): Promise<boolean> {
    if (redis && !nats)
      return (await livingMembers(this.redis)).some(({ supports }) => supports?.includes("feature:identity"));
    return !redis && nats !== undefined && (await new Nudges(this.bus).ask(EVERYONE, 500)) === "alive";
  }
}

export const MIX_UP = "deployment_mismatch";
const mixUp = (message: string): KrillError => new KrillError(MIX_UP, message);
