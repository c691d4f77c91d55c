// Redis holds the jobs and their due times. Each has a record too, from which it returns if Redis loses it.
import { randomUUID } from "node:crypto";
import { errorCode, Job, KrillError, parseStored, personToken, senderId, sha256 } from "#core/protocol";
import { defineScript, type RedisClient, writeEvenIfFull } from "#infra/redis";
import type { Records } from "#infra/storage";
import type { Logger } from "#infra/telemetry";

/** The heartbeat is a job that follows from the config, so it is neither listed nor saved. */
export const HEARTBEAT_ID = "heartbeat";

const [JOBS, DUE, INDEX, UNSAVED, RESTORED] = [
  "krill:{schedules}:jobs",
  "krill:{schedules}:due",
  "krill:{schedules}:index",
  "krill:{schedules}:unsaved",
  "krill:{schedules}:restored",
] as const;
const KEYS = [JOBS, DUE, INDEX, UNSAVED, RESTORED];
const FOLDER = "schedules";
const AT_ONCE = 64;

const PUT = [new URL("lua/put.lua", import.meta.url)];
const CLAIM = [new URL("lua/claim.lua", import.meta.url)];
const READ_UNSAVED = [new URL("lua/read-unsaved.lua", import.meta.url)];
const MARK_SAVED = [new URL("lua/mark-saved.lua", import.meta.url)];

type PutMode = "save" | "keep" | "restore";

/** A person's jobs, a chat's, a channel's, or all. */
export type JobScope = { person: string } | { channel?: string; chat_id?: string };

export interface Claim {
  /** Changes whenever the jobs were restored. */
  restoreId: string;
  nextInMs?: number;
  unsaved: number;
  jobs: Job[];
}

export const ownerOf = ({ context }: Pick<Job, "context">): string => personToken(context.channel, senderId(context));

function prefixOf(scope: JobScope): string {
  if ("person" in scope) return `p:${scope.person}:`;
  const { channel, chat_id } = scope;
  return channel ? `c:${channel}:${chat_id ? `${sha256(chat_id).slice(0, 24)}:` : ""}` : "c:";
}

export class JobStore {
  #restoring?: Promise<void>;

  constructor(
    private readonly redis: RedisClient,
    private readonly records: Records,
    private readonly log: Logger,
  ) {}

  async get(id: string): Promise<Job | undefined> {
    await this.restore();
    const json = await this.redis.hget(JOBS, id);
    return json ? parseStored(Job, json, "a job") : undefined;
  }

  /** Yields each job with the cursor that goes on after it. */
  async *scan(scope: JobScope = {}, after = ""): AsyncGenerator<[Job, string]> {
    await this.restore();
    const prefix = prefixOf(scope);
    for (let from = after.startsWith(prefix) ? after : prefix; ; ) {
      const entries = await this.redis.zrangebylex(INDEX, `(${from}`, `(${prefix}~`, "LIMIT", 0, 4 * AT_ONCE);
      if (entries.length === 0) return;
      const texts = await this.redis.hmget(JOBS, ...entries.map((entry) => entry.slice(entry.lastIndexOf(":") + 1)));
      for (const [position, entry] of entries.entries()) {
        from = entry;
        for (const job of this.#readable(texts[position])) yield [job, entry];
      }
    }
  }

  /**
   * Stores what `change` makes of the job, and calls it again if somebody else was first. Returning nothing removes the
   * job. With `save: false` its record stays as it is. A new job is refused if its owner has `most` already.
   */
  async change(
    id: string,
    change: (job: Job | undefined) => Job | undefined | Promise<Job | undefined>,
    { save = true, most = 0 } = {},
  ): Promise<Job | undefined> {
    const mode = save && id !== HEARTBEAT_ID ? "save" : "keep";
    for (;;) {
      await this.restore();
      const json = (await this.redis.hget(JOBS, id)) ?? "";
      const before = json ? parseStored(Job, json, "a job") : undefined;
      const after = await change(before);
      const known = after ?? before;
      if (!known || after === before) return after;

      const outcome = await this.#put(known, json, after, mode, most);
      if (outcome === "full") {
        throw new KrillError("quota_exceeded", `The limit is ${most} jobs for one person. Remove one first.`);
      }
      if (outcome !== "done") continue;
      if (mode === "save") await this.#save(id).catch((err) => this.log.warn({ err, job: id }, "a job is saved later"));
      return after;
    }
  }

  async claim(most: number, forMs: number): Promise<Claim> {
    const claim = defineScript<[string, number, number, string[]]>(this.redis, CLAIM);
    const [restoreId, nextInMs, unsaved, texts] = await claim(KEYS, [most, forMs]);
    if (!restoreId) return this.restore().then(() => this.claim(most, forMs));
    const jobs = texts.flatMap((json) => this.#readable(json));
    return { restoreId, nextInMs: nextInMs < 0 ? undefined : nextInMs, unsaved, jobs };
  }

  /** Writes some of the records that a crash or an outage left behind. */
  async saveOverdue(): Promise<void> {
    await Promise.all((await this.redis.srandmember(UNSAVED, AT_ONCE)).map((id) => this.#save(id)));
  }

  /** Loads the records, unless Redis has them. */
  async restore(): Promise<void> {
    if (await this.redis.exists(RESTORED)) return;
    this.#restoring ??= this.#loadRecords().finally(() => {
      this.#restoring = undefined;
    });
    await this.#restoring;
  }

  async #loadRecords(): Promise<void> {
    const names = await this.records.list(FOLDER);
    for (let start = 0; start < names.length && !(await this.redis.exists(RESTORED)); start += AT_ONCE) {
      const texts = await Promise.all(names.slice(start, start + AT_ONCE).map((name) => this.records.read(name)));
      const jobs = texts.flatMap((json) => this.#readable(json));
      await Promise.all(jobs.map((job) => this.#put(job, "", job, "restore", 0)));
    }
    await writeEvenIfFull(this.redis, "SET", RESTORED, randomUUID(), "NX");
  }

  async #put(known: Job, old: string, job: Job | undefined, mode: PutMode, most: number): Promise<string> {
    const isListed = known.id !== HEARTBEAT_ID;
    const prefixes = isListed ? [prefixOf(known.context), prefixOf({ person: ownerOf(known) })] : ["", ""];
    const dueAt = job?.run?.checkAtMs ?? job?.nextRunAtMs ?? "";
    const put = defineScript<string>(this.redis, PUT, { whenFull: old !== "" || mode !== "save" });
    return put(KEYS, [known.id, old, job ? JSON.stringify(job) : "", dueAt, ...prefixes, most, mode]).catch((error) => {
      if (!/^OOM/.test(error.message)) throw error;
      throw new KrillError("overloaded", "Redis is full. Try again later, or raise its maxmemory.");
    });
  }

  async #save(id: string): Promise<void> {
    const name = `${FOLDER}/${id}.json`;
    for (let saved = 0; !saved; ) {
      const json = await defineScript<string | null>(this.redis, READ_UNSAVED)(KEYS, [id]);
      if (json === null) return;
      await (json ? this.records.write(name, json) : this.records.delete(name));
      saved = await defineScript<number>(this.redis, MARK_SAVED)(KEYS, [id, json]);
    }
  }

  /** One damaged job, or one of a newer build, must not stop the others. */
  #readable(json: string | null | undefined): Job[] {
    try {
      return json ? [parseStored(Job, json, "a job")] : [];
    } catch (error) {
      if (errorCode(error) !== "stored_data_unreadable") throw error;
      this.log.warn({ err: error }, "a job is left out");
      return [];
    }
  }
}
