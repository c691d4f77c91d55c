import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, errorText, Tick } from "#core/protocol";
import { emit, parseState, Session } from "#core/turn";
import { snapshotOf, type UnsavedHistory } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { addBackgroundJob, publishEvents } from "./outbox.ts";
import type { Services } from "./turn-services.ts";

/** A session is written once no turn has ended for this long, so a run of quick turns reaches the files in one write. */
const WRITE_BEHIND_MS = 1000;
/** Writes that fall due within this time start together, so that they share the disk's flushes and Redis's. */
const TOGETHER_MS = 250;
/** A session that never pauses is written this often. */
const LONGEST_BEHIND_MS = 10_000;

/** Writes sessions from Redis to their files, behind the turns and without their lock. */
export class Archiver {
  /** When each session that awaits its write last changed. */
  readonly #editedAt = new Map<string, number>();
  readonly #due = new Map<string, Promise<void>>();
  readonly #tick = new Tick(TOGETHER_MS);

  constructor(
    private readonly runtime: Pick<Runtime, "log" | "store" | "archives" | "queues" | "draining">,
    private readonly turnServices: { current: Services<"env" | "bus" | "hooks"> },
  ) {}

  /**
   * Saves the session shortly, with any other changes that come meanwhile. Each caller keeps its job until this
   * resolves, so that a crash brings the job, and with it the write, to another worker.
   */
  saveSoon(actor: string): Promise<void> {
    this.#editedAt.set(actor, performance.now());
    const write = this.#due.get(actor) ?? this.#saveAfterPause(actor);
    this.#due.set(actor, write);
    return write;
  }

  /** For a retry. A write that fails meanwhile adds no second one, so this goes on until nothing is left. */
  async saveAll(actor: string): Promise<void> {
    while (await this.#save(actor));
  }

  async #saveAfterPause(actor: string): Promise<void> {
    await this.#pause(actor);
    this.#editedAt.delete(actor);
    this.#due.delete(actor);
    await this.#save(actor).catch(() =>
      retryTransient(this.runtime.log, "queue an archive write", () =>
        addBackgroundJob(this.runtime, actor, { kind: "archive", actor }, WRITE_BEHIND_MS),
      ),
    );
  }

  /** Returns false if the files were up to date. */
  async #save(actor: string): Promise<boolean> {
    const { store, archives, log } = this.runtime;
    const { config } = this.turnServices.current.env;
    const { key, homeAgent } = parseState((await store.unsaved(actor, { messages: false }))?.stateJson);
    if (homeAgent === undefined) return false;

    let saved: UnsavedHistory | undefined;
    try {
      // Read within the save, so that an older snapshot can never be written over a newer one.
      await archives.of(config, homeAgent).save(key, async () => {
        saved = await store.unsaved(actor);
        return saved && snapshotOf(saved);
      });
    } catch (error) {
      // This process was frozen. The write is tried again, and the operator has nothing to mend.
      if (errorCode(error) === "session_lock_lost") throw error;
      const remedy = archives.bucket ? "" : ". Make the archive folder writable and give it room.";
      const message = `The session could not be archived and stays in Redis: ${errorText(error)}${remedy}`;
      log.error({ session: key }, message);
      await this.#announce(actor, message);
      throw error;
    }
    if (saved) await store.markSaved(actor, saved, Math.ceil(config.krill.idle_evict_sec * 1000));
    return saved !== undefined;
  }

  async #pause(actor: string): Promise<void> {
    const { draining } = this.runtime;
    const latest = performance.now() + LONGEST_BEHIND_MS;
    while (!draining.aborted) {
      const ms = Math.min((this.#editedAt.get(actor) ?? 0) + WRITE_BEHIND_MS, latest) - performance.now();
      if (ms < 1) return new Promise((resolve) => this.#tick.next(resolve));
      await sleep(Math.ceil(ms), undefined, { signal: draining }).catch(() => {});
    }
  }

  async #announce(actor: string, Message: string): Promise<void> {
    const services = this.turnServices.current;
    const state = parseState((await this.runtime.store.inspect(actor))?.stateJson);
    const session = new Session(actor, state, [], 0, services.env);
    if (state.origin) emit(session, "agent.error", { Stage: "session_save", Message });
    publishEvents(services, session.draft.events);
  }
}
