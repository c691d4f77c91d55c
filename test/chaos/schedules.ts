import { setTimeout as sleep } from "node:timers/promises";
import type { Stack } from "../support/stack.ts";
import { until } from "../support/wait.ts";

export const SCHEDULES_CHANNEL = "chaos-jobs";
export const PERIOD_MS = 2000;
const REPEATING = 2;
const ADD_EVERY_MS = 1000;

/** Scheduled jobs beside the chats: a few that repeat, and a new one each second that runs once. */
export class ScheduleLoad {
  readonly once: string[] = [];
  readonly repeating: string[] = [];
  /** The message id of each answer, `cron-<job>-<due time>`, as the outbound stream has them. */
  readonly firings: string[] = [];
  /** The repeating jobs that did not run after the last fault. */
  stalled: string[] = [];
  #adding?: Promise<void>;
  #stopped = false;

  constructor(readonly stack: Stack) {}

  async start() {
    while (this.repeating.length < REPEATING) this.repeating.push(await this.#add({ every_sec: PERIOD_MS / 1000 }));
    this.#adding = (async () => {
      for (; !this.#stopped; await sleep(ADD_EVERY_MS)) {
        // A job whose reply was lost may run or not, but not twice.
        const id = await this.#add({ at: new Date(Date.now() + 500).toISOString() }).catch(() => {});
        if (id) this.once.push(id);
      }
    })();
  }

  async stop() {
    this.#stopped = true;
    await this.#adding;
  }

  /** Waits for what is still due, and removes the repeating jobs. */
  async settle(patienceMs: number) {
    await this.stop();
    const since = this.firings.length;
    const ran = (id: string, from = 0) => this.firings.slice(from).some((firing) => firing.startsWith(`cron-${id}-`));
    const isDone = () => {
      this.stalled = this.repeating.filter((id) => !ran(id, since));
      return this.stalled.length === 0 && this.once.every((id) => ran(id));
    };
    await until("the jobs to run", isDone, patienceMs).catch(() => {});
    for (const job_id of this.repeating) await this.stack.control("unschedule", { job_id });
  }

  async #add(timing: object): Promise<string> {
    const body = JSON.stringify({ channel: SCHEDULES_CHANNEL, chat_id: "jobs", content: "tick", ...timing });
    const reply: any = (await this.stack.nats.request("krill.control.schedule", body, { timeout: 10_000 })).json();
    if (!reply.ok) throw new Error(reply.message);
    return reply.job_id;
  }
}
