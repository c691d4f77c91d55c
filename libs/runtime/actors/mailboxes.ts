import { z } from "zod";
import { isSubTurn, type MailboxItem, originOf } from "#core/turn";
import type { Nudges } from "#infra/nats";
import { QUEUES, type Queues } from "#infra/redis";
import type { Logger } from "#infra/telemetry";
import { retryTransient } from "#runtime/retry";
import type { ActorStore, Delivery, DeliveryOptions, Outcome } from "./store.ts";

export const ActivationJob = z.object({
  actor: z.string(),
  epoch: z.string(),
});
export type ActivationJob = z.infer<typeof ActivationJob>;

const URGENT_KINDS: MailboxItem["kind"][] = ["abort", "task_timeout"];
/** How long a holder that keeps its actor has to read an urgent item. */
const URGENT_MS = 1000;

export type SendOptions = Omit<DeliveryOptions, "queue" | "urgent" | "create">;

interface Dependencies {
  store: ActorStore;
  queues: Queues;
  nudges: Pick<Nudges, "send">;
  shards: number;
  log: Logger;
}

/** The one way to reach an actor: put an item in its mailbox, then see that somebody reads it. */
export class Mailboxes {
  readonly #deps: Dependencies;
  readonly #watched = new Set<string>();

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Safe to repeat whole after a crash, given an `id`, an `answers`, or an item that may be read twice. */
  async deliver(actor: string, item: MailboxItem, options: SendOptions = {}): Promise<Delivery> {
    const { store, log } = this.#deps;
    const urgent = URGENT_KINDS.includes(item.kind);
    const urgentQueue = isSubTurn(actor) ? QUEUES.urgentSubturns : QUEUES.urgentTurns;
    // An item can bring its actor into being only if it says which session that is.
    const create = item.kind === "task" || originOf(item) !== undefined;
    const delivery = { ...options, create, urgent, queue: urgent ? urgentQueue : this.queueOf(actor) };
    // The kind goes first, where take-over.lua looks for it.
    const outcome = await retryTransient(log, "deliver a letter", () =>
      store.deliver(actor, JSON.stringify(Object.assign({ kind: item.kind }, item)), delivery),
    );
    await this.wake(actor, outcome);
    if (urgent && outcome.name === "delivered") this.#takeOverIfUnread(actor, urgentQueue);
    return outcome.name;
  }

  #takeOverIfUnread(actor: string, queue: string): void {
    if (this.#watched.has(actor)) return;
    this.#watched.add(actor);
    setTimeout(() => {
      this.#watched.delete(actor);
      this.#deps.store
        .takeOver(actor, queue, URGENT_KINDS)
        .then(async (outcome) => {
          await this.wake(actor, outcome);
          if (outcome.wake) await this.#deps.queues.wakeAnother(queue);
        })
        .catch(() => {}); // The holder's lock still runs out.
    }, URGENT_MS).unref();
  }

  /** Does what a script's outcome asks for. */
  async wake(actor: string, { wake, holder }: Outcome): Promise<void> {
    const { queues, nudges, log } = this.#deps;
    if (holder) nudges.send(holder, actor);
    if (!wake) return;
    const job: ActivationJob = { actor, epoch: wake.epoch };
    await retryTransient(log, "schedule a session", () => queues.add(wake.queue, `${actor}-${wake.epoch}`, job));
  }

  queueOf(actor: string): string {
    if (isSubTurn(actor)) return QUEUES.subturns;
    // The end of a session token is part of a SHA-256 hash.
    return QUEUES.shard(Number.parseInt(actor.slice(-8), 16) % this.#deps.shards);
  }
}
