import { isSubTurn, NEWEST_FORMAT, nextStep, parseOutbox, redispatch } from "#core/turn";
import { type Consumer, type HeldJob, QUEUES, Slots } from "#infra/redis";
import { type Acquired, ActivationJob } from "#runtime/actors";
import { Reloadable, type Runtime, type Service } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { Activation, Interruption } from "./activation.ts";
import { Archiver } from "./archiver.ts";
import { giveUp, type LoopOptions, performStep, runLoop } from "./loop.ts";
import { BackgroundJob, fireTimer, performEffects } from "./outbox.ts";
import { writeSummary } from "./summaries.ts";
import { openTurnServices, type TurnServices } from "./turn-services.ts";

/** Workers that may be lost on one step before its turn is ended. */
const MAX_STRIKES = 3;
/** For queues whose jobs are short and must never wait behind a model. */
const QUICK_SLOTS = 256;
/** Streamed attempts that a lost worker may have made without committing them. */
const LOST_ATTEMPTS = 100;

const WORKER_LOST = {
  code: "worker_lost",
  message: `${MAX_STRIKES + 1} workers in a row were lost at the same step of this turn, so it was ended. Look in their logs for a crash, then send the message again.`,
};

/** Runs actors: sessions in turn-worker, SubTurns in subturn. It hands each part what that needs of the runtime. */
export class Engine implements Service {
  readonly #runtime: Runtime;
  readonly #turnServices: Reloadable<TurnServices>;
  readonly #archiver: Archiver;
  readonly #turns: Consumer<ActivationJob>;
  readonly #urgent: Consumer<ActivationJob>;
  readonly #background: Consumer<BackgroundJob>;
  readonly #summarySlots: Slots;

  private constructor(runtime: Runtime, turnServices: Reloadable<TurnServices>) {
    const slots = turnServices.current.settings.config.agents.defaults.max_parallel_turns;
    this.#runtime = runtime;
    this.#turnServices = turnServices;
    this.#archiver = new Archiver(runtime, turnServices);
    this.#turns = runtime.consumer(ActivationJob, slots, (job) => this.#activate(job, true));
    this.#urgent = runtime.consumer(ActivationJob, QUICK_SLOTS, (job) => this.#activate(job, false));
    this.#background = runtime.consumer(BackgroundJob, QUICK_SLOTS, (job) => this.#runBackgroundJob(job));
    this.#summarySlots = new Slots(slots);
    runtime.fleet.active = () => this.#turns.busy;
  }

  static async start(runtime: Runtime): Promise<Engine> {
    const turnServices = await Reloadable.open(runtime.settings, (settings) => openTurnServices(runtime, settings));
    return new Engine(runtime, turnServices);
  }

  serve(queue: string): Promise<void> {
    if (queue === QUEUES.background) return this.#background.serve(queue);
    const urgent = queue === QUEUES.urgentTurns || queue === QUEUES.urgentSubturns;
    return (urgent ? this.#urgent : this.#turns).serve(queue);
  }

  async close(): Promise<void> {
    await Promise.all([this.#turns.close(), this.#urgent.close(), this.#background.close()]);
    await this.#turnServices.close();
  }

  async #activate(job: HeldJob<ActivationJob>, hasSlot: boolean): Promise<void> {
    const { store, mailboxes, settings, log, id, draining } = this.#runtime;
    const { actor, epoch } = job.data;
    let saved: Promise<unknown> | undefined;
    const save = (): void => {
      if (!isSubTurn(actor)) saved = Promise.all([saved, this.#archiver.saveSoon(actor)]).then(() => {});
    };

    await settings.steady;
    for (;;) {
      const acquired = await retryTransient(log, "take a session", () =>
        store.acquire(actor, epoch, id, NEWEST_FORMAT),
      );
      // An earlier run of this job may have died with a write still due.
      if (acquired.name === "stale" || acquired.strikes > 0) save();
      if (acquired.name === "stale") {
        await mailboxes.wake(actor, { ...acquired, holder: undefined });
        break;
      }
      const released = await this.#turnServices.use((services) => {
        const activation = new Activation(this.#runtime, services, actor, acquired, {
          sideStep: performStep,
          edited: save,
        });
        const shouldYield = (): boolean => this.#turns.full || services !== this.#turnServices.current;
        return this.#run(activation, acquired, { hasSlot, draining, shouldYield });
      });
      // A worker that woke from a freeze may have taken the lock without the job. The job's holder takes it back.
      if (released || !(await job.stillHeld())) break;
    }
    job.freeSlot();
    await saved;
  }

  /** Returns false if the lock was lost. */
  async #run(activation: Activation, { outbox, strikes }: Acquired, options: LoopOptions): Promise<boolean> {
    const { session } = activation;
    const stopListening = this.#runtime.nudges.on(session.actor, activation.wakeup.notify);
    try {
      await performEffects(this.#runtime, outbox ? parseOutbox(outbox) : redispatch(session));
      if (strikes > 0 && session.state.turn) session.turn.attempts += LOST_ATTEMPTS;
      if (strikes > MAX_STRIKES) giveUp(session, WORKER_LOST, nextStep(session));
      await runLoop(activation, options);
      return true;
    } catch (error) {
      if (error instanceof Interruption) return false;
      throw error;
    } finally {
      stopListening();
    }
  }

  async #runBackgroundJob(held: HeldJob<BackgroundJob>): Promise<void> {
    const { data: job, freeSlot } = held;
    switch (job.kind) {
      case "timer":
        return fireTimer(this.#runtime, job, held);
      case "archive":
        return this.#archiver.saveAll(job.actor);
      case "summarize":
        freeSlot();
        await this.#summarySlots.take();
        return this.#turnServices
          .use((services) => writeSummary(this.#runtime, services, job.actor, job.generation))
          .finally(() => this.#summarySlots.give());
    }
  }
}
