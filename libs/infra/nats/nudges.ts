import { ErrorCode, type Subscription } from "nats";
import { errorCode } from "#core/protocol";
import type { Bus } from "./bus.ts";

/** The address that every process receives. */
export const EVERYONE = "all";

const subjectOf = (address: string): string => `krill.internal.${address}`;

/**
 * Hints between services that something changed in Redis. A nudge names a topic and carries nothing else, so losing
 * one costs the time until the listener's next look.
 */
export class Nudges {
  readonly #bus: Bus;
  readonly #listeners = new Map<string, Set<() => void>>();

  constructor(bus: Bus) {
    this.#bus = bus;
  }

  /** Receives what is sent to `address`: one process's id, or a name that many share. */
  receive(address: string): Subscription {
    return this.#bus.nats.subscribe(subjectOf(address), {
      callback: (error, message) => {
        if (error) return;
        // A request only asks whether this process is there.
        if (message.reply?.startsWith("_INBOX.")) return void message.respond();
        for (const listener of this.#listeners.get(message.string()) ?? []) listener();
      },
    });
  }

  send(address: string, topic: string): void {
    this.#bus.publishBestEffort(subjectOf(address), topic);
  }

  /** NATS says at once that nobody listens for a dead process. A frozen one only fails to answer. */
  async ask(process: string, timeout: number): Promise<"alive" | "gone" | "no_answer"> {
    try {
      await this.#bus.nats.request(subjectOf(process), undefined, { timeout });
      return "alive";
    } catch (error) {
      return errorCode(error) === ErrorCode.NoResponders ? "gone" : "no_answer";
    }
  }

  /** Changes with each new connection to NATS, and is absent while there is none. */
  get connection(): string | undefined {
    const { info } = this.#bus.nats;
    return info && `${info.server_id}:${info.client_id}`;
  }

  /** Returns the function that stops listening. */
  on(topic: string, listener: () => void): () => void {
    const listeners = this.#listeners.get(topic) ?? new Set();
    this.#listeners.set(topic, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(topic);
    };
  }
}
