import { loadConfig } from "#core/config";
import {
  CONTROL_VERBS,
  describeIssues,
  describeSchedule,
  type Job,
  KrillError,
  reportJob,
  scheduleOf,
} from "#core/protocol";
import { importJobs, Schedules, unknownJob } from "#runtime/schedules";
import { withRedis } from "./deployment.ts";
import { oneLine, printJson, printTable, say, warningLogger } from "./output.ts";

interface AddOptions {
  name?: string;
  message: string;
  every?: number;
  cron?: string;
  tz?: string;
  at?: string;
  channel: string;
  to?: string;
  sender?: string;
  json?: boolean;
}

function withSchedules(work: (schedules: Schedules) => Promise<void>): Promise<void> {
  return withRedis(async (redis) => {
    const [settings, log] = [await loadConfig(), warningLogger()];
    const schedules = new Schedules(settings, redis, log);
    await importJobs(settings, schedules.store, log, await schedules.now());
    await work(schedules);
  });
}

const nextOf = (job: Job): string => reportJob(job).next_run_at?.replace(/\.\d+/, "") ?? "disabled";

export function list({ json }: { json?: boolean }): Promise<void> {
  return withSchedules(async (schedules) => {
    const jobs: Job[] = [];
    for await (const job of schedules.list()) jobs.push(job);
    if (json) return printJson(jobs.map(reportJob));
    if (jobs.length === 0) return say("There are no jobs. Add one with `krill cron add`.");
    printTable(
      ["ID", "NAME", "SCHEDULE", "CHAT", "NEXT", "LAST"],
      jobs.map((job) => [
        job.id,
        oneLine(job.name, 32),
        oneLine(describeSchedule(job.schedule), 48),
        oneLine(`${job.context.channel}:${job.context.chat_id}`, 32),
        job.run ? "running" : nextOf(job),
        oneLine(job.lastError ?? job.lastStatus ?? "", 60),
      ]),
    );
  });
}

export function add({ message, every, to, sender, json, ...options }: AddOptions): Promise<void> {
  if ([every, options.cron, options.at].filter(Boolean).length !== 1) {
    throw new KrillError("invalid_flag", 'Give one of --every, --cron and --at, such as --cron "0 9 * * 1-5".');
  }
  const fields = { ...options, content: message, every_sec: every, chat_id: to ?? "direct", sender_id: sender };
  const { data, error } = CONTROL_VERBS.schedule.request.safeParse(fields);
  if (error) throw new KrillError("invalid_flag", describeIssues(error));
  const { channel = "cli", chat_id, sender_id, name } = data;
  if (channel === "system" || (channel !== "cli" && to === undefined)) {
    throw new KrillError("invalid_flag", "Name the chat that gets the answer, such as --channel telegram --to 1234.");
  }

  return withSchedules(async (schedules) => {
    const context = { channel, chat_id, sender_id };
    const job = await schedules.add({ name, message, context, schedule: scheduleOf(data) });
    if (json) printJson(reportJob(job));
    else console.log(`Added ${job.id}. It runs next at ${nextOf(job)}.`);
  });
}

export function change(action: "remove" | "enable" | "disable", id: string): Promise<void> {
  return withSchedules(async (schedules) => {
    if (!(await schedules.get(id))) throw unknownJob(id);
    await (action === "remove" ? schedules.remove(id) : schedules.edit(id, { enabled: action === "enable" }));
    console.log(`The job ${id} is ${action}d.`);
  });
}
