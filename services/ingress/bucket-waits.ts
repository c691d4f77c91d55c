import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, errorText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";

const RETRY_MS = 500;
/** Half of what ingress takes from NATS at a time, so that the messages that need no bucket keep moving. */
const MOST_IN_HAND = 128;

/** Holds a message that needs the bucket while that is away: to store its file, or to learn whose session it names. */
export class BucketWaits {
  /** How many `/stop`s each chat has in hand. */
  readonly #stops = new Map<string, number>();

  constructor(
    private readonly log: Logger,
    private readonly inHand: () => number,
  ) {}

  /** Until `placed` settles, the chat's messages wait no longer, since its `/stop` is behind them. */
  async noteStop(chat: string, placed: Promise<unknown>): Promise<void> {
    this.#stops.set(chat, (this.#stops.get(chat) ?? 0) + 1);
    await Promise.allSettled([placed]);
    const left = (this.#stops.get(chat) ?? 1) - 1;
    if (left > 0) this.#stops.set(chat, left);
    else this.#stops.delete(chat);
  }

  async retry<T>(chat: string, work: () => Promise<T>): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await work();
      } catch (error) {
        const waits = errorCode(error) === "storage_unavailable" && !this.#stops.has(chat);
        if (!waits || this.inHand() > MOST_IN_HAND) throw error;
        if (attempt === 0) this.log.warn({ cause: errorText(error) }, "a message waits for the bucket");
        await sleep(RETRY_MS);
      }
    }
  }
}
