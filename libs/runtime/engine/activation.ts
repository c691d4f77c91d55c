import {
  type Draft,
  type MailboxItem,
  nextSideStep,
  parseHistory,
  parseMailbox,
  parseState,
  Session,
  type SideStep,
} from "#core/turn";
import type { Acquired, Commit, Rest } from "#runtime/actors";
import { type Runtime, Wakeup } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { type OutboxRuntime, performEffects, publishEvents } from "./outbox.ts";
import type { Services, TurnServices } from "./turn-services.ts";

/** How often slow work looks at the mailbox in case a nudge was lost. */
const LOOK_MS = 2000;

/** Unwinds a step that must not go on. */
export class Interruption extends Error {
  constructor(readonly reason: "lock_lost" | "superseded" | "overdue") {
    super(reason);
  }
}

export interface ActivationCallbacks {
  sideStep(activation: Activation, step: SideStep): Promise<void>;
  /** The archive is behind. */
  edited(): void;
}

/** An activation as a step sees it: with the services that the step names, and no others. */
export type ActivationWith<Name extends keyof TurnServices> = Omit<Activation, "services"> & {
  services: Services<Name>;
};

/** One worker's hold on one actor: commits its steps under the fence, and keeps an eye on its mailbox. */
export class Activation {
  readonly session: Session;
  readonly wakeup = new Wakeup();
  /** The room that the latest model request had for history. */
  historyBudget?: number;
  readonly #fence: string;
  #commits = 0;

  constructor(
    private readonly runtime: OutboxRuntime & Pick<Runtime, "draining" | "overdue">,
    readonly services: TurnServices,
    actor: string,
    acquired: Acquired,
    private readonly callbacks: ActivationCallbacks,
  ) {
    this.#fence = acquired.fence;
    const { stateJson, history, skip, format, mailbox } = acquired;
    this.session = new Session(actor, parseState(stateJson), parseHistory(history), skip, services.env);
    this.session.format = format;
    this.#receive(mailbox);
  }

  /**
   * Writes what has changed, reads what has arrived, and then performs the effects that the write made due.
   * Returns whether any items had arrived, as the two methods after it do.
   */
  sync(): Promise<boolean> {
    return this.#exchange(this.session.takeDraft());
  }

  /** As `sync`, but costs nothing if nothing has changed. */
  async commit(): Promise<boolean> {
    const draft = this.session.takeDraft();
    return draft !== undefined && this.#exchange(draft);
  }

  /** Waits for a nudge that brings mail. If the nudge is lost, releasing finds the mail. */
  async awaitMail(ms: number): Promise<boolean> {
    const deadline = performance.now() + ms;
    while (!this.runtime.draining.aborted && (await this.wakeup.wait(deadline - performance.now()))) {
      if (await this.sync()) return true;
    }
    return false;
  }

  /** Publishes events that report on work in progress, which no commit stands behind. */
  flushEvents(): void {
    publishEvents(this.services, this.session.draft.events.splice(0));
  }

  /**
   * Commits, then runs slow work while reading signals as they arrive. If one ends the turn, or takes away the
   * `items` that the work is for, the work is cancelled.
   */
  async runInterruptibly<T>(work: (signal: AbortSignal) => Promise<T>, items: readonly MailboxItem[] = []): Promise<T> {
    const { session } = this;
    const { turn } = session.state;
    const catchUp = async (): Promise<void> => {
      for (let step = nextSideStep(session); step; step = nextSideStep(session)) {
        await this.callbacks.sideStep(this, step);
        await this.sync();
        const superseded = session.state.turn !== turn || items.some((item) => !session.mailbox.includes(item));
        if (superseded) throw new Interruption("superseded");
      }
      if (this.runtime.overdue.aborted) throw new Interruption("overdue");
    };

    await this.commit();
    await catchUp();
    const cancel = new AbortController();
    let done = false;
    const outcome = work(cancel.signal).finally(() => {
      done = true;
      this.wakeup.notify();
    });
    outcome.catch(() => {}); // Reported below, unless the work was cancelled.
    try {
      for (await this.wakeup.wait(LOOK_MS); !done; await this.wakeup.wait(LOOK_MS)) {
        await this.sync();
        await catchUp();
      }
    } catch (error) {
      cancel.abort(error);
      throw error;
    }
    return outcome;
  }

  /** Returns false if items have arrived, and the lock is still held. */
  async release(rest: Rest): Promise<boolean> {
    const { session, runtime } = this;
    const { actor } = session;
    if ((await this.commit()) && rest !== "scheduled") return false;

    const evictMs = Math.ceil(session.config.krill.idle_evict_sec * 1000);
    const request = { known: session.known, rest, evictMs, queue: runtime.mailboxes.queueOf(actor) };
    const outcome = await retryTransient(runtime.log, "release a session", () =>
      runtime.store.release(actor, this.#fence, request),
    );
    if (outcome.name === "mail") {
      await this.sync();
      return false;
    }
    await runtime.mailboxes.wake(actor, outcome);
    if (outcome.name === "not_owner") throw new Interruption("lock_lost");
    return true;
  }

  #receive(items: string[]): void {
    const { session, runtime } = this;
    const report = (cause: string): void =>
      runtime.log.error({ session: session.actor, cause }, "a mailbox item is left for a worker that can read it");
    session.receive(parseMailbox(items, report));
  }

  async #exchange(draft: ReturnType<Session["takeDraft"]>): Promise<boolean> {
    const { session, runtime } = this;
    const commit = draft && commitOf(session, draft);
    const [number, known] = [this.#commits + 1, session.known];
    if (commit) this.#commits++;

    const items = await retryTransient(runtime.log, "commit a step", () =>
      runtime.store.commit(session.actor, this.#fence, number, known, commit),
    );
    if (!items) throw new Interruption("lock_lost");
    this.#receive(items);
    if (draft) {
      publishEvents(this.services, draft.events);
      if (draft.edited) this.callbacks.edited();
      await performEffects(runtime, draft.effects);
    }
    return items.length > 0;
  }
}

function commitOf({ skip, finishedEnd, state, format }: Session, draft: Draft & { stateJson: string }): Commit {
  const { appended, effects, events: _, stateJson, ...change } = draft;
  return {
    change: { ...change, skip, finishedEnd, format, busy: state.turn !== undefined },
    stateJson,
    outbox: effects.length > 0 ? JSON.stringify(effects) : "",
    appended: appended.map((message) => JSON.stringify(message)),
  };
}
