import { randomUUID } from "node:crypto";
import { KrillError, sessionToken } from "#core/protocol";
import { agentOfKey } from "#core/routing";
import { isActive, parseState } from "#core/turn";
import { Queues } from "#infra/redis";
import type { SessionCopy } from "#infra/storage";
import { type ActivationJob, type ArchiveFolder, Mailboxes } from "#runtime/actors";
import { type Sessions, unknownSession } from "./sessions.ts";

/** If we die during a change, the session's messages wait this long. */
const HOLD_MS = 30_000;

function busy(key: string): KrillError {
  const remedy = "Wait for it, or send /stop, and try again.";
  return new KrillError("session_busy", `The session "${key}" has a turn running or messages queued. ${remedy}`);
}

/** Changes sessions under a running deployment, which must neither undo that nor be damaged by it. */
export class SessionChanges {
  readonly #sessions: Sessions;
  readonly #queues?: Queues;

  constructor(sessions: Sessions) {
    this.#sessions = sessions;
    this.#queues = sessions.held && new Queues(sessions.held.redis);
  }

  async delete(key: string): Promise<void> {
    const { folders } = this.#sessions;
    const stateJson = await this.#heldState(key);
    if (stateJson === undefined && !(await this.#folderWith(key))) throw unknownSession(key);
    await this.#whileSuspended(key, stateJson, async () => {
      const homeAgent = parseState(stateJson).homeAgent;
      // Its first write may be under way, and taking the files' lock waits for that.
      const home = homeAgent === undefined ? undefined : this.#sessions.filesOf(homeAgent);
      for (const { files } of folders) if (files === home || (await files.has(key))) await files.delete(key);
    });
  }

  /** Drops from the files the messages that the model no longer sees. */
  async compact(key: string): Promise<void> {
    const folder = await this.#folderWith(key);
    if (!folder) throw unknownSession(key);
    await folder.files.compact(key);
  }

  /** A session of that key is left alone, unless `replace` is set. */
  async import(copy: SessionCopy, { replace, agentId }: { replace: boolean; agentId?: string }): Promise<void> {
    const { key } = copy;
    const stateJson = await this.#heldState(key);
    const refuseIfTaken = async (): Promise<void> => {
      if (replace || (stateJson === undefined && !(await this.#folderWith(key)))) return;
      throw new KrillError("session_exists", `The session "${key}" exists already. Add --force to replace it.`);
    };
    await refuseIfTaken();

    const present = parseState(stateJson).homeAgent ?? (await this.#folderWith(key))?.agentId;
    const files = this.#sessions.filesOf(
      agentId ?? present ?? (copy.scope?.agent_id || agentOfKey(this.#sessions.config, key)),
    );
    await this.#whileSuspended(key, stateJson, () =>
      files.save(key, async () => {
        await refuseIfTaken(); // Again under the files' lock: two sources may have one key.
        return copy;
      }),
    );
  }

  async #folderWith(key: string): Promise<ArchiveFolder | undefined> {
    for (const folder of this.#sessions.folders) if (await folder.files.has(key)) return folder;
    return undefined;
  }

  async #heldState(key: string): Promise<string | undefined> {
    return (await this.#sessions.held?.store.overview(sessionToken(key)))?.stateJson;
  }

  /** Takes the session out of Redis and holds its messages back while `change` runs. See suspend.lua. */
  async #whileSuspended(key: string, stateJson: string | undefined, change: () => Promise<void>): Promise<void> {
    const { held, config, log } = this.#sessions;
    const queues = this.#queues;
    if (!held || !queues) return change();
    if (parseState(stateJson).children.some(isActive)) throw busy(key);

    // A suspended actor has no holder to nudge.
    const mailboxes = new Mailboxes({ ...held, queues, nudges: { send() {} }, shards: config.krill.shards, log });
    const job: ActivationJob = { actor: sessionToken(key), epoch: `hold-${randomUUID()}` };
    const { actor, epoch } = job;
    const [queue, jobId] = [mailboxes.queueOf(actor), `${actor}-${epoch}`];
    await queues.add(queue, jobId, job, { delay: HOLD_MS });
    if ((await held.store.suspend(actor, { epoch, queue, stateJson: stateJson ?? "" })) === "busy") {
      await queues.remove(queue, jobId);
      throw busy(key);
    }

    const [changed] = await Promise.allSettled([change()]);
    const outcome = await held.store.resume(actor, epoch);
    await mailboxes.wake(actor, outcome);
    if (changed.status === "rejected") throw changed.reason;
    if (outcome.name === "overtaken") throw busy(key);
    await queues.remove(queue, jobId);
  }
}
