import type { Settings } from "#core/config";
import { errorText, untilNext } from "#core/protocol";
import { openRecords } from "#infra/storage";
import { Wakeup } from "#runtime/process";
import { Firing, type FiringRuntime, type RunCommand } from "./firing.ts";
import { scheduleHeartbeat } from "./heartbeat.ts";
import { importJobs } from "./import.ts";
import { JobStore } from "./store.ts";

/** The longest sleep, and so how late a job that another process has just added can start. */
const LOOK_MS = 500;
/** After this, another executor repeats the step of one that died. */
const CLAIM_MS = 3000;
const MAX_AT_ONCE = 64;
const SAVE_RETRY_MS = 5000;

/** Fires the jobs that are due. Every executor runs one, and none leads. */
export class Scheduler {
  readonly #jobs: JobStore;
  readonly #wakeup = new Wakeup();
  readonly #steps = new Map<string, Promise<void>>();
  readonly #running: Promise<void>;
  #prepared?: { restoreId: string; settings: Settings };
  #preparing?: Promise<void>;
  #savedAt = 0;
  #lastFault = "";
  #closed = false;

  constructor(
    private readonly runtime: FiringRuntime,
    private readonly runCommand: RunCommand,
  ) {
    this.#jobs = new JobStore(runtime.redis, openRecords(runtime.settings.current), runtime.log);
    this.#running = this.#run();
  }

  /** Lets running commands end. */
  async close(): Promise<void> {
    this.#closed = true;
    this.#wakeup.notify();
    if (this.runtime.redis.status !== "ready") return;
    await this.#running;
    await Promise.all(this.#steps.values());
  }

  async #run(): Promise<void> {
    while (!this.#closed) {
      const nextInMs = this.runtime.redis.status === "ready" ? await this.#look().catch(this.#warn) : undefined;
      await this.#wakeup.wait(Math.min(nextInMs ?? LOOK_MS, untilNext(LOOK_MS)));
    }
  }

  /** Returns the time until the next job is due. */
  async #look(): Promise<number | undefined> {
    const room = MAX_AT_ONCE - this.#steps.size;
    if (room === 0) return undefined;
    const { restoreId, nextInMs, unsaved, jobs } = await this.#jobs.claim(room, CLAIM_MS);
    for (const job of jobs.filter(({ id }) => !this.#steps.has(id))) {
      const step = new Firing(this.runtime, this.#jobs, job, this.runCommand).step().catch(this.#warn);
      this.#steps.set(
        job.id,
        step.then(() => {
          this.#steps.delete(job.id);
          this.#wakeup.notify();
        }),
      );
    }
    if (unsaved > 0 && performance.now() - this.#savedAt > SAVE_RETRY_MS) {
      this.#savedAt = performance.now();
      this.#jobs.saveOverdue().catch(this.#warn);
    }
    this.#preparing ??= this.#prepare(restoreId)
      .catch(this.#warn)
      .then(() => {
        this.#preparing = undefined;
      });
    return nextInMs;
  }

  /** Acts at the start, after a reload, and after Redis has lost its data. */
  async #prepare(restoreId: string): Promise<void> {
    const { log, fleet } = this.runtime;
    const settings = this.runtime.settings.current;
    if (this.#prepared?.restoreId === restoreId && this.#prepared.settings === settings) return;
    await scheduleHeartbeat(settings.config, this.#jobs, fleet.clock.now());
    await importJobs(settings, this.#jobs, log, fleet.clock.now());
    this.#prepared = { restoreId, settings };
  }

  readonly #warn = (error: unknown): undefined => {
    const cause = errorText(error);
    if (cause !== this.#lastFault) this.runtime.log.warn({ cause }, "waiting to run schedules");
    this.#lastFault = cause;
  };
}
