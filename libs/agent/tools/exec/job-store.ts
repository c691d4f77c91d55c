// Background jobs as Redis holds them, so that any executor can answer for a job that runs on another.
// A session has one hash. Its fields are `<id>` for a job's record, and `<id>:<part>` for the parts below.
import { z } from "zod";
import { parseStored, sessionToken } from "#core/protocol";
import { defineScript, type RedisClient, type Script } from "#infra/redis";
import type { Captured } from "#infra/sandbox";

const OUTPUT = ["start", "skipped", "end"];
const PARTS = ["exit", "input", ...OUTPUT];

/** How long a job is remembered after its end. */
export const KEPT_MS = 30 * 60_000;
/** Unread output is kept up to this much at each end. */
export const UNREAD_BYTES = 64 * 1024;
export const MAX_INPUT_BYTES = 1024 * 1024;

export const JobRecord = z.object({
  version: z.literal(1),
  id: z.string(),
  command: z.string(),
  cwd: z.string(),
  pty: z.boolean(),
  /** The id of its executor. */
  owner: z.string(),
  pid: z.number().optional(),
  startedAt: z.number(),
  applicationCursor: z.boolean().optional(),
});
export type JobRecord = z.infer<typeof JobRecord>;

/** Without a code, the job's executor stopped. */
const JobExit = z.object({ at: z.number(), code: z.number().optional() });
export type JobExit = z.infer<typeof JobExit>;

export type StoredJob = JobRecord & { exit?: JobExit };

const keyOf = (session: string): string => `krill:{${sessionToken(session)}}:jobs`;

/** Ends all of a session's jobs, from any process: an executor kills a job that it finds forgotten, within seconds. */
export async function killSessionJobs(redis: RedisClient, sessionKey: string): Promise<void> {
  await redis.del(keyOf(sessionKey));
}

export class JobStore {
  readonly #add: Script<"added" | "too_many">;
  readonly #sync: Script<string | null>;
  readonly #send: Script<"sent" | "unknown" | "full">;

  constructor(private readonly redis: RedisClient) {
    this.#add = defineScript(redis, [new URL("lua/add-job.lua", import.meta.url)], { whenFull: false });
    this.#sync = defineScript(redis, [new URL("lua/sync-job.lua", import.meta.url)]);
    this.#send = defineScript(redis, [new URL("lua/send-to-job.lua", import.meta.url)]);
  }

  /** Oldest first. */
  async list(session: string): Promise<StoredJob[]> {
    const ids = (await this.redis.hkeys(keyOf(session))).filter((field) => !field.includes(":"));
    const values =
      ids.length > 0 ? await this.redis.hmget(keyOf(session), ...ids.flatMap((id) => [id, `${id}:exit`])) : [];
    const jobs = ids.flatMap((_, index) => {
      const [record, exit] = values.slice(2 * index);
      if (!record) return [];
      return {
        ...parseStored(JobRecord, record, "a background job"),
        exit: exit ? parseStored(JobExit, exit, "a job's exit") : undefined,
      };
    });
    return jobs.sort((a, b) => a.startedAt - b.startedAt);
  }

  add(session: string, job: JobRecord, most: number, lost: string[]): Promise<"added" | "too_many"> {
    return this.#add([keyOf(session)], [job.id, JSON.stringify(job), most, KEPT_MS, ...lost]);
  }

  /** Returns the input that waited, or null if the job has been forgotten. */
  sync(session: string, job: JobRecord, { start, skipped, end }: Captured, exit?: JobExit): Promise<string | null> {
    const state = [UNREAD_BYTES, exit ? JSON.stringify(exit) : "", KEPT_MS];
    return this.#sync([keyOf(session)], [job.id, JSON.stringify(job), start, skipped, end, ...state]);
  }

  send(session: string, id: string, text: string): Promise<"sent" | "unknown" | "full"> {
    return this.#send([keyOf(session)], [id, text, MAX_INPUT_BYTES]);
  }

  async takeOutput(session: string, id: string): Promise<Captured> {
    const [key, fields] = [keyOf(session), OUTPUT.map((part) => `${id}:${part}`)];
    const [[error, values] = []] =
      (await this.redis
        .multi()
        .hmgetBuffer(key, ...fields)
        .hdel(key, ...fields)
        .exec()) ?? [];
    if (error) throw error;
    const [start, skipped, end] = values as (Buffer | null)[];
    return { start: start ?? Buffer.alloc(0), skipped: Number(skipped?.toString() ?? 0), end: end ?? Buffer.alloc(0) };
  }

  async forget(session: string, id: string): Promise<void> {
    await this.redis.hdel(keyOf(session), id, ...PARTS.map((part) => `${id}:${part}`));
  }
}
