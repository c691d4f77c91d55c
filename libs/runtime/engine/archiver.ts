import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, errorText } from "#core/protocol";
import { sessionToken } from "#core/routing";
import { emit, parseState, Session } from "#core/turn";
import { observeEvent } from "#infra/telemetry";
import { snapshotOf, type UnsavedHistory } from "#runtime/actors";
import type { Reloadable, Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { addBackgroundJob } from "./outbox.ts";
import type { TurnServices } from "./turn-services.ts";

/** A session is written once no turn has ended for this long, so a run of quick turns reaches the files in one write. */
const WRITE_BEHIND_MS = 1000;
/** A session that never pauses is written this often. */
const LONGEST_BEHIND_MS = 10_000;

/** Writes sessions from Redis to their files, behind the turns and without their lock. */
export class Archiver {
  readonly #runtime: Runtime;
  readonly #turnServices: Reloadable<TurnServices>;
  /** When each session that awaits its write last changed. */
  readonly #editedAt = new Map<string, number>();
  readonly #due = new Map<string, Promise<void>>();

  constructor(runtime: Runtime, turnServices: Reloadable<TurnServices>) {
    this.#runtime = runtime;
    this.#turnServices = turnServices;
  }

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
      retryTransient(this.#runtime.log, "queue an archive write", () =>
        addBackgroundJob(this.#runtime, actor, { kind: "archive", actor }, WRITE_BEHIND_MS),
      ),
    );
  }

  /** Returns false if the files were up to date. */
  async #save(actor: string): Promise<boolean> {
    const { store, archives, log } = this.#runtime;
    const { config } = this.#turnServices.current.settings;
    const { key, homeAgent } = parseState((await store.unsaved(actor, { messages: false }))?.stateJson);
    if (homeAgent === undefined) return false;

    let saved: UnsavedHistory | undefined;
    try {
      // Read under the files' lock, so that an older snapshot can never be written over a newer one.
      await archives.of(config, homeAgent).save(key, async () => {
        saved = await store.unsaved(actor);
        return saved && snapshotOf(saved);
      });
    } catch (error) {
      // This process was frozen. The write is tried again, and the operator has nothing to mend.
      if (errorCode(error) === "session_lock_lost") throw error;
      const message = `The session could not be archived and stays in Redis: ${errorText(error)}. Make the archive folder writable and give it room.`;
      log.error({ session: key }, message);
      await this.#announce(actor, message);
      throw error;
    }
    if (saved) await store.markSaved(actor, saved, Math.ceil(config.krill.idle_evict_sec * 1000));
    return saved !== undefined;
  }

  async #pause(actor: string): Promise<void> {
    const { draining } = this.#runtime;
    const latest = performance.now() + LONGEST_BEHIND_MS;
    while (!draining.aborted) {
      const ms = Math.min((this.#editedAt.get(actor) ?? 0) + WRITE_BEHIND_MS, latest) - performance.now();
      if (ms < 1) return;
      await sleep(Math.ceil(ms), undefined, { signal: draining }).catch(() => {});
    }
  }

  async #announce(actor: string, Message: string): Promise<void> {
    const { store, bus } = this.#runtime;
    const { env, hooks } = this.#turnServices.current;
    const session = new Session(actor, parseState((await store.inspect(actor))?.stateJson), [], 0, env);
    if (session.state.origin) emit(session, "agent.error", { Stage: "session_save", Message });
    for (const { root, event, trace } of session.draft.events) {
      observeEvent(event, trace);
      hooks.observe(bus.event(sessionToken(root), event));
    }
  }
}
