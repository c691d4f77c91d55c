// Takes each job of PicoClaw's cron/jobs.json once. The file stays as it is.
import { join } from "node:path";
import { z } from "zod";
import { type Config, defaultAgentId, resolveAgent, type Settings } from "#core/config";
import {
  Channel,
  describeIssues,
  errorText,
  Id,
  type Job,
  optional,
  parseJson,
  parseStored,
  Schedule,
  sha256,
} from "#core/protocol";
import { openRecords } from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import { jobFrom } from "./schedules.ts";
import { HEARTBEAT_ID, type JobStore } from "./store.ts";
import { checkSchedule, nextRun } from "./times.ts";
import { readText } from "./workspace-text.ts";

/** Remembers the ids, so that a job that was removed or has run does not return. */
const IMPORTED = "imported-schedules.json";
const Imported = z.object({ format: z.literal(1), ids: z.array(z.string()) });

const JobsFile = z.object({ jobs: optional(z.array(z.unknown())) });
const text = optional(z.string());
const time = optional(z.number().min(0).max(8e15));

const FiledJob = z.object({
  id: z.string().min(1),
  name: text,
  enabled: optional(z.boolean()),
  schedule: Schedule,
  payload: z.object({ message: text, command: text, channel: optional(Channel.or(z.literal(""))), to: optional(Id) }),
  state: optional(z.object({ nextRunAtMs: time, lastRunAtMs: time })),
  createdAtMs: time,
  deleteAfterRun: optional(z.boolean()),
});

/** The file's jobs by their ids there. It warns of each that is lost or disabled, unless it is `known`. */
export async function readJobsFile(
  config: Config,
  log: Logger,
  nowMs: number,
  known = new Set<string>(),
): Promise<Map<string, Job>> {
  const jobs = new Map<string, Job>();
  if (!config.tools.cron.enabled) return jobs;
  const file = join(resolveAgent(config, defaultAgentId(config)).workspace, "cron", "jobs.json");
  const content = await readText(file).catch((error) => log.warn(`${file} is not imported: ${errorText(error)}`));
  if (!content?.trim()) return jobs;
  const { data } = JobsFile.safeParse(parseJson(content));
  if (!data) log.warn(`${file} is not imported: it must be JSON such as {"version": 1, "jobs": []}.`);

  for (const [position, entry] of (data?.jobs ?? []).entries()) {
    const { data: filed, error } = FiledJob.safeParse(entry);
    if (error) log.warn(`${file}: jobs[${position}] is not imported: ${describeIssues(error)}`);
    if (!filed || known.has(filed.id) || jobs.has(filed.id)) continue;
    const job = await converted(config, filed, nowMs);
    if (job.lastError) log.warn(`${file}: the job "${job.name}" is imported as disabled: ${job.lastError}`);
    jobs.set(filed.id, job);
  }
  return jobs;
}

export async function importJobs(settings: Settings, store: JobStore, log: Logger, nowMs: number): Promise<void> {
  const records = openRecords(settings);
  const noted = await records.read(IMPORTED);
  const ids = new Set(noted ? parseStored(Imported, noted, "the list of imported jobs").ids : []);
  const jobs = await readJobsFile(settings.config, log, nowMs, ids);
  if (jobs.size === 0) return;
  for (const job of jobs.values()) await store.change(job.id, (present) => present ?? job);
  await records.write(IMPORTED, JSON.stringify({ format: 1, ids: [...ids, ...jobs.keys()] }));
  log.info({ jobs: jobs.size }, "imported jobs");
}

async function converted(config: Config, filed: z.infer<typeof FiledJob>, nowMs: number): Promise<Job> {
  const { payload, state, enabled = false, deleteAfterRun = false } = filed;
  const isUsable = /^[a-z0-9_-]{1,64}$/.test(filed.id) && filed.id !== HEARTBEAT_ID;
  const draft = {
    id: isUsable ? filed.id : sha256(filed.id).slice(0, 16),
    name: filed.name,
    schedule: filed.schedule,
    message: payload.message ?? "",
    command: payload.command || undefined,
    context: { channel: payload.channel || "cli", chat_id: payload.to || "direct" },
    deleteAfterRun,
    createdAtMs: filed.createdAtMs ?? nowMs,
    lastRunAtMs: state?.lastRunAtMs,
  };
  try {
    const schedule = await checkSchedule(filed.schedule, nowMs, 0);
    const nextRunAtMs = enabled ? state?.nextRunAtMs || (await nextRun(schedule, nowMs)) : undefined;
    return jobFrom(config, { ...draft, schedule, enabled, nextRunAtMs }, nowMs);
  } catch (error) {
    const schedule = filed.schedule.kind === "at" ? ({ kind: "at", atMs: nowMs } as const) : filed.schedule;
    return jobFrom(
      config,
      { ...draft, schedule, enabled: false, lastStatus: "error", lastError: errorText(error) },
      nowMs,
    );
  }
}
