import { randomBytes } from "node:crypto";
import { constants } from "node:os";
import { KrillError } from "#core/protocol";
import type { Nudges } from "#infra/nats";
import type { RedisClient } from "#infra/redis";
import { Capture, type Captured, type Child, NO_OUTPUT } from "#infra/sandbox";
import {
  type JobExit,
  type JobRecord,
  JobStore,
  KEPT_MS,
  MAX_INPUT_BYTES,
  type StoredJob,
  UNREAD_BYTES,
} from "./job-store.ts";

const MOST_PER_EXECUTOR = 256;
const MOST_ENDED = 16;
/** How soon new output is stored, and how often a quiet job looks for input whose nudge was lost. */
const FLUSH_MS = 50;
const LOOK_MS = 2000;

/** `lost`: its executor stopped or died, and the job with it. */
export type Job = StoredJob & { status: "running" | "done" | "lost" };

export interface JobServices {
  /** This executor's address. */
  id: string;
  redis: RedisClient;
  nudges: Nudges;
  fleet: { members(): Promise<{ id: string }[]> };
}

/** Runs this executor's background jobs, and reaches those of the others. It outlives a reload of the config. */
export class BackgroundJobs {
  readonly #store: JobStore;
  readonly #running = new Map<Child, Promise<void>>();
  #closing = false;

  constructor(private readonly services: JobServices) {
    this.#store = new JobStore(services.redis);
  }

  async start(
    session: string,
    what: Pick<JobRecord, "command" | "cwd" | "pty">,
    most: number,
    spawn: () => Child,
  ): Promise<string> {
    if (this.#running.size >= MOST_PER_EXECUTOR) {
      throw new KrillError("too_many_jobs", "the executor runs as many background jobs as it can. Try again later");
    }
    const record: JobRecord = {
      version: 1,
      id: randomBytes(4).toString("hex"),
      ...what,
      owner: this.services.id,
      startedAt: Date.now(),
    };
    const lost = (await this.list(session)).flatMap(({ id, status }) => (status === "lost" ? id : []));
    if ((await this.#store.add(session, record, most, lost)) === "too_many") {
      throw new KrillError(
        "too_many_jobs",
        `this session may run ${most} background jobs (tools.exec.max_background_jobs). Kill one first`,
      );
    }
    const child = spawn();
    if (child.pid === undefined) {
      await this.#store.forget(session, record.id);
      throw (await child.exited).error;
    }
    const attending = this.#attend(session, { ...record, pid: child.pid }, child);
    this.#running.set(
      child,
      attending.finally(() => this.#running.delete(child)),
    );
    return record.id;
  }

  async list(session: string): Promise<Job[]> {
    const [stored, members] = await Promise.all([this.#store.list(session), this.services.fleet.members()]);
    const alive = [this.services.id, ...members.map(({ id }) => id)];
    const jobs = stored.map((job): Job => {
      if (job.exit) return { ...job, status: job.exit.code === undefined ? "lost" : "done" };
      return { ...job, status: alive.includes(job.owner) ? "running" : "lost" };
    });
    const ended = jobs.filter(({ status }) => status !== "running");
    const old = ended.filter(
      ({ exit }, index) => index < ended.length - MOST_ENDED || (exit && exit.at < Date.now() - KEPT_MS),
    );
    await Promise.all(old.map(({ id }) => this.#store.forget(session, id)));
    return jobs.filter((job) => !old.includes(job));
  }

  /** What it has printed since this was last asked. */
  takeOutput(session: string, { id }: Job): Promise<Captured> {
    return this.#store.takeOutput(session, id);
  }

  async send(session: string, { id, owner }: Job, text: string): Promise<void> {
    const outcome = await this.#store.send(session, id, text);
    if (outcome === "full")
      throw new KrillError("job_input_full", "a job takes at most 1 MiB of input at a time. Use a file");
    this.services.nudges.send(owner, id);
  }

  /** Its executor kills a job that it finds forgotten. */
  async kill(session: string, { id, owner }: Job): Promise<void> {
    await this.#store.forget(session, id);
    this.services.nudges.send(owner, id);
  }

  async close(): Promise<void> {
    this.#closing = true;
    for (const child of this.#running.keys()) child.kill();
    await Promise.all(this.#running.values());
  }

  /** Carries a job's output to Redis and its input back, until it has ended and Redis knows. */
  async #attend(session: string, record: JobRecord, child: Child): Promise<void> {
    const { redis, nudges } = this.services;
    const capture = new Capture(UNREAD_BYTES, UNREAD_BYTES);
    let exit: JobExit | undefined;
    let news = false;
    let wake = (): void => {};
    const notify = (): void => {
      news = true;
      wake();
    };
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (chunk: Buffer) => {
        capture.add(chunk);
        const [on, off] = [chunk.lastIndexOf("\x1b[?1h"), chunk.lastIndexOf("\x1b[?1l")];
        if (on !== off) record.applicationCursor = on > off;
        notify();
      });
    }
    void child.exited.then(({ code, signal }) => {
      const stopped = this.#closing && code === null;
      exit = { at: Date.now(), code: stopped ? undefined : (code ?? 128 + (signal ? constants.signals[signal] : 0)) };
      notify();
    });
    const stopListening = nudges.on(record.id, notify);
    const pause = (ms: number, early = false): Promise<void> =>
      new Promise((resolve) => {
        const timer = setTimeout(resolve, ms);
        wake = () => early && resolve(clearTimeout(timer));
      });

    for (let unsent = NO_OUTPUT; ; await pause(FLUSH_MS)) {
      const ended = exit;
      news = false;
      if (unsent === NO_OUTPUT) unsent = capture.take();
      const input =
        redis.status === "ready"
          ? await this.#store.sync(session, record, unsent, ended).catch(() => undefined)
          : undefined;
      if (input === null) child.kill();
      // Input is dropped, not hoarded, for a job that does not read it.
      if (input && child.stdin.writableLength < MAX_INPUT_BYTES) child.stdin.write(input);
      if (input !== undefined) unsent = NO_OUTPUT;
      if (ended && (this.#closing || (input !== undefined && capture.isEmpty))) break;
      if (!news && capture.isEmpty) await pause(LOOK_MS, true);
    }
    stopListening();
  }
}
