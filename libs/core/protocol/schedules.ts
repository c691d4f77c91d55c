import { z } from "zod";
import { optional } from "./chat.ts";
import { InboundContext } from "./context.ts";
import { ChatAddress, Id } from "./inbound.ts";
import { CHANNEL_PATTERN } from "./subjects.ts";

/** A turn in one of these belongs to whoever runs Krill. */
export const INTERNAL_CHANNELS = ["cli", "system", "subagent"];

/** As in PicoClaw's `jobs.json`. Times are Unix ms. */
export const Schedule = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("at"), atMs: z.number() }),
  z.object({ kind: z.literal("every"), everyMs: z.number() }),
  z.object({ kind: z.literal("cron"), expr: z.string(), tz: optional(z.string()) }),
]);
export type Schedule = z.infer<typeof Schedule>;

export const Job = z.object({
  format: z.literal(1),
  id: z.string(),
  name: z.string(),
  enabled: z.boolean(),
  schedule: Schedule,
  message: z.string(),
  /** Runs in place of a turn. */
  command: z.string().optional(),
  /** The chat that it answers in, and the sender whose rights it has. */
  context: InboundContext,
  /** The session that it was made in. */
  madeIn: z.string(),
  /** The session that it runs in. */
  sessionKey: z.string(),
  deleteAfterRun: z.boolean(),
  createdAtMs: z.number(),
  nextRunAtMs: z.number().optional(),
  lastRunAtMs: z.number().optional(),
  lastStatus: z.enum(["ok", "error"]).optional(),
  lastError: z.string().optional(),
  /** The firing that is under way, and when to look at it next. */
  run: z
    .object({ dueAtMs: z.number(), startedAtMs: z.number(), checkAtMs: z.number(), isCommand: z.boolean() })
    .optional(),
});
export type Job = z.infer<typeof Job>;

export type NewJob = Pick<Job, "schedule" | "message" | "context"> &
  Partial<Omit<Job, "format" | "sessionKey" | "run">>;
export type JobEdit = Partial<Pick<Job, "name" | "message" | "command" | "schedule" | "enabled">>;

export const JobReport = z.object({
  job_id: z.string(),
  name: z.string(),
  enabled: z.boolean(),
  channel: z.string(),
  chat_id: z.string(),
  sender_id: z.string().optional(),
  content: z.string(),
  command: z.string().optional(),
  at: z.string().optional(),
  every_sec: z.number().optional(),
  cron: z.string().optional(),
  tz: z.string().optional(),
  session_key: z.string().describe("The session that its turns run in."),
  running: z.boolean(),
  next_run_at: z.string().optional(),
  last_run_at: z.string().optional(),
  last_status: z.enum(["ok", "error"]).optional(),
  last_error: z.string().optional(),
});
export type JobReport = z.infer<typeof JobReport>;

const isoTime = (ms: number | undefined): string | undefined => (ms ? new Date(ms).toISOString() : undefined);

export function reportJob({ schedule, context, ...job }: Job): JobReport {
  return {
    job_id: job.id,
    name: job.name,
    enabled: job.enabled,
    channel: context.channel,
    chat_id: context.chat_id,
    sender_id: context.sender_id,
    content: job.message,
    command: job.command,
    ...(schedule.kind === "at" && { at: isoTime(schedule.atMs) }),
    ...(schedule.kind === "every" && { every_sec: schedule.everyMs / 1000 }),
    ...(schedule.kind === "cron" && { cron: schedule.expr, tz: schedule.tz }),
    session_key: job.sessionKey,
    running: job.run !== undefined,
    next_run_at: isoTime(job.nextRunAtMs),
    last_run_at: isoTime(job.lastRunAtMs),
    last_status: job.lastStatus,
    last_error: job.lastError,
  };
}

export function describeSchedule(schedule: Schedule): string {
  if (schedule.kind === "at") return `once at ${isoTime(schedule.atMs)}`;
  return schedule.kind === "every"
    ? `every ${schedule.everyMs / 1000} s`
    : `${schedule.expr} (${schedule.tz ?? "local time"})`;
}

const channel = optional(
  z.string().trim().toLowerCase().regex(CHANNEL_PATTERN, "must be one token of a-z, 0-9, _ and -"),
);

export const SCHEDULE_VERBS = {
  schedule: {
    request: ChatAddress.omit({ mentioned: true, session_key: true })
      .extend({
        channel,
        content: z.string().refine((text) => text.trim() !== "", "must not be empty"),
        name: optional(z.string().trim().max(200)),
        at: optional(
          z
            .string()
            .trim()
            .toUpperCase()
            .pipe(z.iso.datetime({ offset: true, error: "must be an RFC 3339 time, such as 2030-01-31T09:00:00Z" })),
        ),
        every_sec: optional(z.number().min(1)).describe("Counted from the end of a run."),
        cron: optional(z.string().max(200)).describe("Such as `0 9 * * 1-5`."),
        tz: optional(z.string().trim().max(100)).describe("The zone of `cron`, such as Europe/Berlin."),
      })
      .refine(
        ({ at, every_sec, cron }) => [at, every_sec, cron].filter(Boolean).length === 1,
        'give one of at, every_sec and cron, such as "cron": "0 9 * * 1-5"',
      )
      .refine(({ cron, tz }) => cron || !tz, { path: ["tz"], error: "goes only with cron" }),
    reply: z.object({ job_id: z.string(), session_key: z.string(), next_run_at: z.string().optional() }),
  },
  schedules: {
    request: z.object({
      channel,
      chat_id: optional(Id),
      sender_id: optional(Id),
      limit: optional(z.int().min(1).max(1000)),
      after: optional(z.string().max(300)).describe("The `next` of the previous reply."),
    }),
    reply: z.object({
      jobs: z.array(JobReport),
      next: z.string().optional().describe("Absent when there are no more."),
    }),
  },
  unschedule: { request: z.object({ job_id: z.string().trim().min(1).max(200) }), reply: z.object({}) },
};

export function scheduleOf({
  at,
  every_sec,
  cron = "",
  tz,
}: z.infer<typeof SCHEDULE_VERBS.schedule.request>): Schedule {
  if (at) return { kind: "at", atMs: Date.parse(at) };
  return every_sec ? { kind: "every", everyMs: every_sec * 1000 } : { kind: "cron", expr: cron, tz };
}
