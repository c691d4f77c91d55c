import {
  type ControlReply,
  type ControlRequest,
  type Job,
  type JobReport,
  KrillError,
  personToken,
  reportJob,
  sameHolder,
  scheduleOf,
  senderId,
} from "#core/protocol";
import type { Runtime } from "#runtime/process";
import { Schedules, unknownJob } from "#runtime/schedules";
import { asSpeaker, type Caller, checkOwnChat, speakAs } from "./access.ts";
import { contextOf, forbidden, type SessionDirectory } from "./session-directory.ts";

const PAGE = 200;

export class ScheduleVerbs {
  constructor(
    private readonly runtime: Pick<Runtime, "settings" | "redis" | "log" | "bus">,
    private readonly directory: SessionDirectory,
  ) {}

  async add(request: ControlRequest<"schedule">, caller: Caller): Promise<ControlReply<"schedule">> {
    if (caller.person) checkOwnChat(request);
    const { channel = caller.channel, ...address } = caller.person ? speakAs(caller.person, request) : request;
    if (!channel || channel === "system") {
      throw new KrillError("invalid_request", "channel: must name the channel of the chat", { field: "channel" });
    }
    this.#checkChannel(channel, caller);
    const context = contextOf(channel, address);
    const route = caller.person
      ? await this.directory.ownRoute(context)
      : (await this.directory.destination(context)).route;
    const { content: message, name } = request;
    const draft = { message, name, context, schedule: scheduleOf(request), madeIn: route.sessionKey };
    const { job_id, session_key, next_run_at } = reportJob(await this.#schedules.add(draft));
    return { job_id, session_key, next_run_at };
  }

  async list(request: ControlRequest<"schedules">, caller: Caller): Promise<ControlReply<"schedules">> {
    const { person } = caller;
    const {
      channel = caller.channel,
      chat_id,
      sender_id,
      limit = PAGE,
      after,
    } = person ? speakAs(person, request) : request;
    this.#checkChannel(channel, caller);
    const scope = channel && sender_id ? { person: personToken(channel, sender_id) } : { channel, chat_id };
    const jobs: JobReport[] = [];
    let room = this.runtime.bus.maxBytes / 2;
    let next: string | undefined;
    for await (const [job, cursor] of this.#schedules.store.scan(scope, after)) {
      if ((chat_id && job.context.chat_id !== chat_id) || !this.#mayReach(job, caller)) continue;
      if (sender_id && senderId(job.context) !== sender_id) continue;
      const report = reportJob(job);
      room -= Buffer.byteLength(JSON.stringify(report));
      if (jobs.length === limit || (room < 0 && next)) return { jobs, next };
      jobs.push(report);
      next = cursor;
    }
    return { jobs };
  }

  async remove({ job_id }: ControlRequest<"unschedule">, caller: Caller): Promise<ControlReply<"unschedule">> {
    const job = await this.#schedules.get(job_id);
    if (!job) throw unknownJob(job_id);
    if (!this.#mayReach(job, caller)) throw new KrillError("forbidden", "That job is not yours. Use one of your own.");
    await this.#schedules.remove(job.id);
    return {};
  }

  get #schedules(): Schedules {
    const { settings, redis, log } = this.runtime;
    return new Schedules(settings.current, redis, log);
  }

  #checkChannel(named: string | undefined, { channel }: Caller): void {
    if (channel && !this.directory.mayReach(channel, named)) throw forbidden(channel, "chat");
  }

  /** A command is the operator's alone. */
  #mayReach({ context, command }: Job, { channel, person }: Caller): boolean {
    if (person) return !command && sameHolder(context, asSpeaker(person));
    return !channel || (!command && this.directory.mayReach(channel, context.channel));
  }
}
