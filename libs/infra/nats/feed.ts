import { EventEmitter, on } from "node:events";
import type { NatsConnection, Subscription } from "nats";
import type { z } from "zod";
import { parseJson } from "#core/protocol";

/** What arrives on some subjects, parsed and in order. It listens from the moment it is made, until it is closed. */
export class Feed<Item> implements AsyncIterable<Item> {
  readonly #stop = new AbortController();
  readonly #subscriptions: Subscription[];
  readonly #items: AsyncIterable<unknown[]>;

  constructor(nats: NatsConnection, sources: Record<string, z.ZodType<Item>>, signal?: AbortSignal) {
    const emitter = new EventEmitter();
    this.#items = on(emitter, "item", { signal: this.#stop.signal });
    this.#subscriptions = Object.entries(sources).map(([subject, schema]) =>
      nats.subscribe(subject, {
        callback(error, message) {
          if (error) return void (emitter.listenerCount("error") > 0 && emitter.emit("error", error));
          // What does not parse is of a kind that a later Krill added.
          const item = schema.safeParse(parseJson(message.string())).data;
          // In a task of its own, so that the reader of one feed cannot overtake the reader of another.
          if (item) setImmediate(() => emitter.emit("item", item));
        },
      }),
    );
    void Promise.race(this.#subscriptions.map(({ closed }) => closed)).then(() => setImmediate(() => this.close()));
    if (signal?.aborted) this.close();
    signal?.addEventListener("abort", () => this.close(), { signal: this.#stop.signal });
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Item, void> {
    try {
      for await (const [item] of this.#items) yield item as Item;
    } catch (error) {
      if (!(error instanceof Error && error.name === "AbortError")) throw error;
    } finally {
      this.close();
    }
  }

  close(): void {
    this.#stop.abort();
    for (const subscription of this.#subscriptions) subscription.unsubscribe();
  }
}
