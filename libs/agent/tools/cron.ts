import { z } from "zod";
import { type Config, isOperator, isPublic } from "#core/config";
import {
  accountOf,
  describeSchedule,
  INTERNAL_CHANNELS,
  type InboundContext,
  type Job,
  type JobEdit,
  KrillError,
  type NewJob,
  reportJob,
  type Schedule,
  senderId,
} from "#core/protocol";
import { defineTool, type ToolDeclaration } from "./api.ts";

const MAX_LISTED = 200;

export interface ScheduledJobs {
  add(job: NewJob): Promise<Job>;
  get(id: string): Promise<Job | undefined>;
  list(chat?: Pick<InboundContext, "channel" | "chat_id">): AsyncIterable<Job>;
  edit(id: string, edit: JobEdit): Promise<Job>;
  remove(id: string): Promise<void>;
  now(): Promise<number>;
}

const Arguments = z.object({
  action: z.enum(["add", "list", "get", "update", "remove", "enable", "disable"]),
  message: z
    .string()
    .optional()
    .describe("What you are asked when it is due. You will not see this conversation then."),
  at_seconds: z.number().optional().describe("Once, this many seconds from now."),
  every_seconds: z.number().optional(),
  cron_expr: z.string().optional().describe('Such as "0 9 * * 1-5".'),
  tz: z.string().optional().describe("The zone of cron_expr, such as Europe/Berlin."),
  name: z.string().optional(),
  job_id: z.string().optional(),
  command: z.string().optional().describe("A shell command to run instead."),
  command_confirm: z.boolean().optional(),
});
type Arguments = z.infer<typeof Arguments>;

function refuse(message: string): never {
  throw new KrillError("invalid_request", message);
}

/** Models fill unused fields with 0 and "", so those count as absent. */
function schedulesIn({ at_seconds, every_seconds, cron_expr, tz }: Arguments, nowMs: number): Schedule[] {
  if ((at_seconds ?? 0) < 0) refuse("at_seconds counts from now, so it cannot be negative");
  const schedules: Schedule[] = [];
  if (at_seconds) schedules.push({ kind: "at", atMs: nowMs + Math.round(at_seconds * 1000) });
  if (every_seconds) schedules.push({ kind: "every", everyMs: every_seconds * 1000 });
  if (cron_expr?.trim()) schedules.push({ kind: "cron", expr: cron_expr, tz: tz?.trim() });
  return schedules;
}

function isInternal(config: Config, context: InboundContext): boolean {
  if (!INTERNAL_CHANNELS.includes(context.channel)) return false;
  return !isPublic(config) || isOperator(config, context.channel, senderId(context));
}

/** A job has its owner's rights, so under `public` nobody else in a group may touch it. */
function mayReach(config: Config, context: InboundContext, { context: owner, command }: Job): boolean {
  if (isInternal(config, context)) return true;
  const isHere = owner.channel === context.channel && owner.chat_id === context.chat_id;
  // An imported job has no account, though its chat may.
  const inAccount = accountOf(owner) === accountOf(context) || (!owner.account && !isPublic(config));
  return isHere && inAccount && !command && (!isPublic(config) || senderId(owner) === senderId(context));
}

function checkCommand(config: Config, context: InboundContext, { command, command_confirm }: Arguments): void {
  if (!command?.trim()) return;
  const { tools, krill } = config;
  const needsApproval = (name: string): boolean =>
    krill.approval.tools.some((tool) => ["*", name].includes(tool.trim().toLowerCase()));
  if (!isInternal(config, context)) refuse("only an internal channel may schedule a command. Give a message instead");
  if (!tools.exec.enabled) refuse("a command needs the exec tool, which is switched off");
  if (needsApproval("exec") && !needsApproval("cron")) refuse("exec needs approval here. Give a message instead");
  if (!tools.cron.allow_command && !command_confirm) refuse("scheduling a command needs command_confirm: true");
}

function line(job: Job): string {
  const next = job.enabled ? `next run ${reportJob(job).next_run_at}` : "disabled";
  return `${job.name} (id: ${job.id}, ${describeSchedule(job.schedule)}, ${next})`;
}

export function cronTool(config: Config, jobs: ScheduledJobs | undefined): ToolDeclaration {
  return defineTool({
    name: "cron",
    description:
      "Schedule reminders and tasks for this chat. add needs message and one of at_seconds, every_seconds and cron_expr.",
    parameters: Arguments,
    async run(args, { context, chatSessionKey }) {
      if (!jobs) return refuse("schedules are not available here");
      const { action, job_id: id = "" } = args;
      const [name, message] = [args.name?.trim() || undefined, args.message?.trim() || undefined];
      const command = args.command?.trim();

      if (action === "list") {
        const lines: string[] = [];
        for await (const job of jobs.list(isInternal(config, context) ? undefined : context)) {
          if (lines.length === MAX_LISTED) return `${lines.join("\n")}\nThere are more. \`krill cron list\` shows all.`;
          if (job.enabled && mayReach(config, context, job)) lines.push(`- ${line(job)}`);
        }
        return lines.join("\n") || "No scheduled jobs";
      }
      if (action === "add") {
        checkCommand(config, context, args);
        const [schedule] = schedulesIn(args, await jobs.now());
        if (!message) return refuse("add needs a message");
        if (!schedule) return refuse('add needs at_seconds, every_seconds or cron_expr, such as "0 9 * * 1-5"');
        const draft = { name, message, schedule, command: command || undefined, context, madeIn: chatSessionKey };
        return `Cron job added: ${line(await jobs.add(draft))}`;
      }

      const job = await jobs.get(id.trim() || refuse(`${action} needs a job_id`));
      if (!job || !mayReach(config, context, job))
        return refuse(`there is no job "${id}" here. Use list to see the ids`);
      if (action === "get") return JSON.stringify(reportJob(job));
      if (action === "remove") return jobs.remove(job.id).then(() => `Cron job removed: ${job.id}`);
      if (action !== "update")
        return `Cron job ${action}d: ${line(await jobs.edit(job.id, { enabled: action === "enable" }))}`;

      checkCommand(config, context, args);
      // A new expression keeps the job's zone, and a new zone its expression.
      const old = job.schedule.kind === "cron" ? job.schedule : undefined;
      const cron_expr = args.cron_expr || (args.tz && !args.at_seconds && !args.every_seconds ? old?.expr : "");
      const [schedule, second] = schedulesIn({ ...args, cron_expr, tz: args.tz || old?.tz }, await jobs.now());
      if (second) refuse("give only one of at_seconds, every_seconds and cron_expr");
      if (!name && !message && !schedule && command === undefined) refuse("update needs a field to change");
      return `Cron job updated: ${line(await jobs.edit(job.id, { name, message, schedule, command }))}`;
    },
  });
}
