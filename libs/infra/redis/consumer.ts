import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Job, Worker } from "bullmq";
import type { z } from "zod";
import { checkStored, errorText, every, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { type Answers, JobLocks, type LockOptions } from "./job-locks.ts";
import { JOB_FORMAT, queueOptions } from "./queues.ts";
import { defineScript } from "./scripts.ts";
import { Slots } from "./slots.ts";

const MAX_RETRY_DELAY_MS = 30_000;

export interface HeldJob<Data> {
  data: Data;
  /** Lets another job start while this one stays held: its lock is renewed until the handler returns. */
  freeSlot(): void;
  /** False once the lock has lapsed and the job may be another worker's. */
  stillHeld(): Promise<boolean>;
  /** Changes what a later run of this job is given. */
  update(data: Data): Promise<void>;
  /** Once the handler returns, the job waits for this time and runs again. */
  postpone(until: number): void;
}

export interface ConsumerOptions<Data> extends LockOptions {
  log: Logger;
  /** A job that does not fit is tried again later, like one of a newer format. */
  schema: z.ZodType<Data>;
  slots: number;
  /** If it throws, the job is tried again later, without limit. */
  handle(job: HeldJob<Data>): Promise<void>;
}

/**
 * The consuming side of BullMQ. It fetches jobs itself, because BullMQ's own loop limits each queue apart and counts
 * a job until it ends, whereas slots are shared by all of a worker's queues and a job may give its slot back early.
 */
export class Consumer<Data> {
  readonly #options: ConsumerOptions<Data>;
  readonly #slots: Slots;
  readonly #workers = new Map<string, { worker: Worker<Data>; locks: JobLocks }>();
  readonly #running = new Set<Promise<void>>();
  readonly #stopRenewing: () => void;
  #closing = false;

  constructor(options: ConsumerOptions<Data>) {
    this.#options = options;
    this.#slots = new Slots(options.slots);
    this.#stopRenewing = every(Math.floor(options.lockMs / 4), () => {
      for (const { locks } of this.#workers.values()) void locks.renewAll();
    });
  }

  get full(): boolean {
    return this.#slots.full;
  }

  /** Slots in use. */
  get busy(): number {
    return this.#options.slots - this.#slots.free;
  }

  get queues(): number {
    return this.#workers.size;
  }

  /** Starts on a queue, unless it is served already. */
  async serve(queue: string): Promise<void> {
    if (this.#workers.has(queue) || this.#closing) return;
    const { redis, holder, lockMs, log } = this.#options;
    const worker = new Worker<Data>(queue, null, {
      ...queueOptions(redis, queue),
      lockDuration: lockMs,
      name: holder,
      skipStalledCheck: true, // See reclaim.
      // The actor counts lost workers itself, and can tell the sender when it gives up.
      maxStalledCount: Number.MAX_SAFE_INTEGER,
      removeOnComplete: { count: 0 },
      removeOnFail: { count: 0 },
    });
    worker.on("error", (error) => log.debug({ queue, cause: errorText(error) }, "queue connection failed"));
    const locks = new JobLocks(this.#options, worker.toKey(""));
    this.#workers.set(queue, { worker, locks });
    void this.#fetch(worker, locks);
  }

  /** Puts the jobs of lost processes back in their queues. Unless `now`, it skips those that were just checked. */
  async reclaim(answers: Answers, now: boolean): Promise<void> {
    await Promise.all(
      [...this.#workers].map(async ([queue, { locks }]) => {
        const jobs = await locks.reclaim(answers, now);
        if (jobs > 0) this.#options.log.warn({ queue, jobs }, "took back the jobs of a lost process");
      }),
    );
  }

  /** Takes no more jobs, and waits for those that are held. */
  async close(): Promise<void> {
    this.#closing = true;
    const workers = [...this.#workers.values()].map(({ worker }) => worker);
    await Promise.all(workers.map((worker) => worker.pause(true)));
    while (this.#running.size > 0) await Promise.all(this.#running);
    this.#stopRenewing();
    await Promise.all(workers.map((worker) => worker.close(true)));
  }

  async #fetch(worker: Worker<Data>, locks: JobLocks): Promise<void> {
    const { held } = locks;
    const clearMarker = defineScript(this.#options.redis, [new URL("lua/clear-marker.lua", import.meta.url)]);
    while (!this.#closing) {
      await this.#slots.untilFree();
      const token = `${this.#options.holder}:${randomUUID()}`;
      try {
        const job = await worker.getNextJob(token);
        if (!job?.id) continue;
        held.set(job.id, token);
        clearMarker([worker.toKey("wait"), worker.toKey("marker")], []).catch(() => {});
        const slot = this.#slots.take();
        const running = this.#run(job, token, slot, locks).finally(() => {
          if (held.get(job.id as string) === token) held.delete(job.id as string);
          this.#running.delete(running);
        });
        this.#running.add(running);
        await slot;
      } catch (error) {
        if (this.#closing) return;
        this.#options.log.warn({ queue: worker.name, cause: errorText(error) }, "could not fetch a job");
        await sleep(500);
      }
    }
  }

  async #run(job: Job<Data>, token: string, slot: Promise<void>, locks: JobLocks): Promise<void> {
    const { handle, schema, log } = this.#options;
    await slot;
    let inSlot = true;
    const freeSlot = (): void => {
      if (inSlot) this.#slots.give();
      inSlot = false;
    };
    const stillHeld = (): Promise<boolean> => locks.renew([[job.id as string, token]]).then(Boolean, () => false);
    let moved: Promise<unknown>;
    try {
      if (this.#closing) {
        moved = job.moveToWait(token);
      } else if (job.name !== JOB_FORMAT) {
        throw new KrillError("format_too_new", `The job has format ${job.name}. Upgrade this worker to run it.`);
      } else {
        const data = checkStored(schema, job.data, "a job");
        let postponedUntil: number | undefined;
        const postpone = (until: number): void => {
          postponedUntil = until;
        };
        await handle({ data, freeSlot, stillHeld, postpone, update: (next) => job.updateData(next) });
        moved = postponedUntil
          ? job.moveToDelayed(postponedUntil, token)
          : job.moveToCompleted(undefined, token, false);
      }
    } catch (error) {
      const delay = Math.min(250 * 2 ** job.attemptsStarted, MAX_RETRY_DELAY_MS);
      log.error({ job: job.id, err: error, retry_in_ms: delay }, "a job failed and will be tried again");
      moved = job.moveToDelayed(Date.now() + delay, token);
    }
    freeSlot();
    // If this fails, the job is reclaimed and runs again, which every handler tolerates.
    await moved.catch((error) => log.debug({ job: job.id, cause: errorText(error) }, "could not settle a job"));
  }
}
