import { randomBytes } from "node:crypto";
import { type Config, isPublic, type Settings } from "#core/config";
import {
  cutCodePoints,
  type InboundContext,
  type Job,
  type JobEdit,
  KrillError,
  type NewJob,
  type Route,
} from "#core/protocol";
import { privateKey, privateRoute, route } from "#core/routing";
import { type RedisClient, redisTime } from "#infra/redis";
import { openRecords } from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import { HEARTBEAT_ID, type JobScope, JobStore } from "./store.ts";
import { checkSchedule, nextRun } from "./times.ts";

const NAME_LENGTH = 30;
const MAX_MESSAGE_BYTES = 65_536;

export function unknownJob(id: string): KrillError {
  return new KrillError("unknown_job", `There is no job "${id}". List the jobs to see their ids.`);
}

export function routeOf(config: Config, context: InboundContext): Route {
  return isPublic(config) ? privateRoute(config, context) : route(config, context);
}

/** Makes a job of what was asked for, and checks nothing. */
export function jobFrom(config: Config, draft: NewJob, nowMs: number): Job {
  const { id = randomBytes(8).toString("hex"), message, schedule } = draft;
  const { channel, chat_id, account, chat_type, topic_id, space_id, space_type, sender_id, mentioned } = draft.context;
  const context = { channel, chat_id, account, chat_type, topic_id, space_id, space_type, sender_id, mentioned };
  const key = `agent:cron-${id}`;
  return {
    format: 1,
    enabled: true,
    deleteAfterRun: schedule.kind === "at",
    createdAtMs: nowMs,
    ...draft,
    id,
    name: draft.name || cutCodePoints(message.trim(), NAME_LENGTH),
    context,
    madeIn: draft.madeIn ?? routeOf(config, context).sessionKey,
    sessionKey: isPublic(config) ? privateKey(context, key) : key,
  };
}

/** What the tool, the verbs and the command do with jobs. Each of them decides whose jobs its caller may reach. */
export class Schedules {
  readonly store: JobStore;

  constructor(
    private readonly settings: Settings,
    private readonly redis: RedisClient,
    log: Logger,
  ) {
    this.store = new JobStore(redis, openRecords(settings), log);
  }

  async add(draft: NewJob): Promise<Job> {
    const { config } = this.settings;
    const { schedules_per_person, schedule_pause_sec } = config.krill.limits;
    this.#checkSize(draft);
    const now = await this.now();
    const schedule = await checkSchedule(draft.schedule, now, schedule_pause_sec);
    const job = jobFrom(config, { ...draft, schedule, nextRunAtMs: await nextRun(schedule, now) }, now);
    await this.store.change(job.id, (present) => present ?? job, { most: schedules_per_person });
    return job;
  }

  async get(id: string): Promise<Job | undefined> {
    return id === HEARTBEAT_ID ? undefined : this.store.get(id);
  }

  async *list(scope?: JobScope): AsyncGenerator<Job> {
    for await (const [job] of this.store.scan(scope)) yield job;
  }

  /** A firing that is under way goes on. */
  async edit(id: string, edit: JobEdit): Promise<Job> {
    this.#checkSize(edit);
    const now = await this.now();
    const given = Object.fromEntries(Object.entries(edit).filter(([, value]) => value !== undefined));
    return (await this.store.change(id, async (before) => {
      if (!before || id === HEARTBEAT_ID) throw unknownJob(id);
      const job: Job = { ...before, ...given };
      job.command ||= undefined;
      if (edit.schedule) job.deleteAfterRun = edit.schedule.kind === "at";
      if (edit.schedule || (job.enabled && !before.enabled)) {
        job.schedule = await checkSchedule(job.schedule, now, this.settings.config.krill.limits.schedule_pause_sec);
        job.nextRunAtMs = await nextRun(job.schedule, now);
      }
      return job.enabled ? job : { ...job, nextRunAtMs: undefined };
    })) as Job;
  }

  now(): Promise<number> {
    return redisTime(this.redis);
  }

  async remove(id: string): Promise<void> {
    await this.store.change(id, () => undefined);
  }

  #checkSize({ name = "", message = "", command = "" }: JobEdit): void {
    const most = Math.min(MAX_MESSAGE_BYTES, this.settings.config.krill.limits.message_bytes);
    if (Buffer.byteLength(name + message + command) <= most) return;
    throw new KrillError(
      "message_too_large",
      `A job's text may have ${most} bytes. Put the rest in a file and name it.`,
    );
  }
}
