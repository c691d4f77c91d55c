// One step of a job that is due: start its run, or see whether that has ended. Each step is safe to repeat.
import { type Config, hasSpendingCap } from "#core/config";
import { cutCodePoints, errorText, type Job, NO_USAGE, sessionToken, type ToolResult, toolError } from "#core/protocol";
import { mainRoute } from "#core/routing";
import { envelope, isActive, type Origin, parseState } from "#core/turn";
import { RateLimiter } from "#infra/redis";
import type { Runtime } from "#runtime/process";
import { isTransient, retryTransient } from "#runtime/retry";
import { heartbeatMessage, logBeat } from "./heartbeat.ts";
import { LastChat } from "./last-chat.ts";
import { routeOf } from "./schedules.ts";
import { HEARTBEAT_ID, type JobStore, ownerOf } from "./store.ts";
import { nextRun } from "./times.ts";

/** A run is looked at after a quarter of its age, within these bounds. */
const [SOONEST_CHECK_MS, LATEST_CHECK_MS] = [200, 10_000];
/** A command whose executor is silent for this long counts as cut off. */
const COMMAND_SILENCE_MS = 30_000;
const CUT_OFF = "The command was cut off by a crash, and its outcome is unknown. It is not run again.";

export type FiringRuntime = Pick<Runtime, "settings" | "log" | "redis" | "bus" | "store" | "mailboxes" | "fleet">;
export type RunCommand = (command: string, origin: Origin, id: string) => Promise<ToolResult>;

/** Without a `status`, nothing ran, or the session has forgotten how it went. */
interface Ending {
  status?: "ok" | "error";
  error?: string;
  atMs?: number;
}

export class Firing {
  readonly #id: string;
  readonly #dueAtMs: number;
  readonly #config: Config;

  constructor(
    private readonly runtime: FiringRuntime,
    private readonly jobs: JobStore,
    private readonly job: Job,
    private readonly runCommand: RunCommand,
  ) {
    this.#dueAtMs = job.run?.dueAtMs ?? job.nextRunAtMs ?? 0;
    this.#id = `cron-${job.id}-${this.#dueAtMs}`;
    this.#config = runtime.settings.current.config;
  }

  async step(): Promise<void> {
    const { job } = this;
    try {
      if (job.run) await (job.run.isCommand ? this.#report(toolError(CUT_OFF)) : this.#checkTurn(job.run.startedAtMs));
      else if (job.id === HEARTBEAT_ID) await this.#beat();
      else if (await this.#isWithinRate()) await (job.command ? this.#command(job.command) : this.#startTurn(job));
    } catch (error) {
      if (isTransient(error)) throw error;
      this.runtime.log.warn({ err: error, job: job.id }, "a job failed");
      await this.#finish({ status: "error", error: errorText(error) });
    }
  }

  get #now(): number {
    return this.runtime.fleet.clock.now();
  }

  /** Jobs that run once and add the next would get round the least pause. One over the rate stays due. */
  async #isWithinRate(): Promise<boolean> {
    const { schedules_per_person: most, schedule_pause_sec } = this.#config.krill.limits;
    if (most === 0 || schedule_pause_sec === 0) return true;
    const perMinute = Math.ceil((most * 60) / schedule_pause_sec);
    return (
      (await new RateLimiter(this.runtime.redis).tryCount(`firings:${ownerOf(this.job)}`, perMinute, this.#id)) === 0
    );
  }

  async #beat(): Promise<void> {
    const { fleet, redis } = this.runtime;
    const beat = await heartbeatMessage(this.#config, new LastChat(redis));
    if (!beat) return this.#finish({});
    // An older worker would send the answer to the chat. The beat stays due until those have gone.
    if (await fleet.allSupport("feature:schedules")) await this.#startTurn(beat);
  }

  #origin(chat: Job["context"]): Origin {
    const { id, sessionKey, madeIn } = this.job;
    // A message with no sender has its chat's folder and cap, and so must the job.
    const isShared = this.#config.krill.workspace_scope === "agent" && !hasSpendingCap(this.#config);
    const sender_id = chat.sender_id ?? (isShared ? "cron" : undefined);
    const context = { chat_type: "direct", ...chat, sender_id, message_id: this.#id };
    const isBeat = id === HEARTBEAT_ID;
    const route = { ...(isBeat ? mainRoute(this.#config) : routeOf(this.#config, context)), sessionKey, aliases: [] };
    // A bridge lets the sender in the metadata answer approvals.
    const metadata = { job_id: id, sender_id: this.job.context.sender_id };
    return { context, route, metadata, scheduled: isBeat ? { silent: true } : { madeIn } };
  }

  /** Delivers first: after a crash in between, the session drops the second delivery by its id. */
  async #startTurn({ message: content, context }: Pick<Job, "message" | "context">): Promise<void> {
    const id = this.#id;
    const startedAtMs = this.#now;
    await this.runtime.mailboxes.deliver(
      sessionToken(this.job.sessionKey),
      { kind: "message", id, source: "chat", content, media: [], origin: this.#origin(context) },
      { id, owner: context.channel, limit: this.#config.krill.steering_queue_size + 1 },
    );
    await this.#begin(startedAtMs, SOONEST_CHECK_MS);
  }

  async #checkTurn(startedAtMs: number): Promise<void> {
    const held = await this.runtime.store.inspect(sessionToken(this.job.sessionKey));
    const { turn, children, lastScheduled } = parseState(held?.stateJson);
    if (turn || children.some(isActive) || (held && held.status !== "idle")) {
      return this.#checkAgainIn(Math.min(Math.max((this.#now - startedAtMs) / 4, SOONEST_CHECK_MS), LATEST_CHECK_MS));
    }
    if (lastScheduled?.id !== this.#id) return this.#finish({});
    await this.#finish({ ...lastScheduled, status: lastScheduled.error === undefined ? "ok" : "error" });
  }

  /** Notes the start first: a command must not run twice. */
  async #command(command: string): Promise<void> {
    if (!(await this.#begin(this.#now, COMMAND_SILENCE_MS))) return;
    const renewal = setInterval(() => this.#checkAgainIn(COMMAND_SILENCE_MS).catch(() => {}), COMMAND_SILENCE_MS / 6);
    try {
      await this.#report(await this.runCommand(command, this.#origin(this.job.context), this.#id));
    } finally {
      clearInterval(renewal);
    }
  }

  async #report({ for_llm: text, is_error }: ToolResult): Promise<void> {
    const { bus, log } = this.runtime;
    const to = { origin: this.#origin(this.job.context), turnId: "", answers: [this.#id] };
    const answer = { ...envelope(this.#id, to, text), final: true, usage: NO_USAGE } as const;
    await retryTransient(log, "publish a command's output", () =>
      bus.send(is_error ? { ...answer, kind: "error", code: "command_failed" } : { ...answer, kind: "reply" }),
    );
    await retryTransient(log, "finish a job", () =>
      this.#finish(is_error ? { status: "error", error: text } : { status: "ok" }),
    );
  }

  /** Returns whether this call began the run. */
  async #begin(startedAtMs: number, checkInMs: number): Promise<boolean> {
    const run = {
      dueAtMs: this.#dueAtMs,
      startedAtMs,
      checkAtMs: this.#now + checkInMs,
      isCommand: !!this.job.command,
    };
    const begin = (job?: Job): Job | undefined =>
      job?.nextRunAtMs === run.dueAtMs && !job.run ? { ...job, run } : job;
    return (await this.jobs.change(this.job.id, begin, { save: false }))?.run === run;
  }

  async #checkAgainIn(ms: number): Promise<void> {
    const checkAtMs = Math.round(this.#now + ms);
    const postpone = (job?: Job): Job | undefined =>
      job?.run?.dueAtMs === this.#dueAtMs ? { ...job, run: { ...job.run, checkAtMs } } : job;
    await this.jobs.change(this.job.id, postpone, { save: false });
  }

  /** The next run counts from the end of this one, so neither downtime nor a slow run piles up more. */
  async #finish({ status, error, atMs }: Ending): Promise<void> {
    const dueAtMs = this.#dueAtMs;
    await this.jobs.change(this.job.id, async (job) => {
      if (!job || (job.run?.dueAtMs ?? job.nextRunAtMs) !== dueAtMs) return job;
      const lastRunAtMs = job.run?.startedAtMs ?? this.#now;
      const lastError = error && cutCodePoints(error, 500);
      const ran = { ...job, run: undefined, lastRunAtMs, lastStatus: status, lastError };
      if (job.nextRunAtMs !== dueAtMs) return ran; // It was disabled or given another time meanwhile.

      const endedAtMs = Math.max(Math.min(atMs ?? this.#now, this.#now), lastRunAtMs, dueAtMs);
      const nextRunAtMs = job.schedule.kind === "at" ? undefined : await nextRun(job.schedule, endedAtMs);
      const enabled = nextRunAtMs !== undefined;
      return enabled || !job.deleteAfterRun ? { ...ran, nextRunAtMs, enabled } : undefined;
    });
    if (this.job.id === HEARTBEAT_ID && status) await logBeat(this.#config, error ?? status).catch(() => {});
  }
}
