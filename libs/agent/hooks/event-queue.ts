import { setImmediate as nextTick } from "node:timers/promises";
import { errorText, type RuntimeEvent } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { withDeadline } from "./deadline.ts";

const CAPACITY = 1024;

/** Hands events to an in-process observer one at a time, away from the turn that emitted them. */
export class EventQueue {
  readonly #waiting: RuntimeEvent[] = [];
  #dropped = 0;
  #draining: Promise<void> | undefined;

  constructor(
    private readonly deliver: (event: RuntimeEvent) => unknown,
    private readonly timeoutMs: number,
    private readonly log: Logger,
  ) {}

  push(event: RuntimeEvent): void {
    if (this.#waiting.length < CAPACITY) this.#waiting.push(event);
    else if (this.#dropped++ === 0) this.log.warn("observer is too slow; events are being dropped");
    this.#draining ??= this.#drain();
  }

  /** Gives what is waiting one time-out in all to be delivered. */
  async close(): Promise<void> {
    await withDeadline(this.timeoutMs, () => this.#draining).catch(() => this.#waiting.splice(0));
  }

  async #drain(): Promise<void> {
    await nextTick();
    for (let event = this.#waiting.shift(); event; event = this.#waiting.shift()) await this.#deliverOne(event);
    if (this.#dropped > 0) this.log.warn({ dropped: this.#dropped }, "observer has caught up");
    this.#dropped = 0;
    this.#draining = undefined;
  }

  async #deliverOne(event: RuntimeEvent): Promise<void> {
    try {
      await withDeadline(this.timeoutMs, () => this.deliver(structuredClone(event)));
    } catch (error) {
      this.log.warn({ kind: event.kind, reason: errorText(error) }, "observer failed");
    }
  }
}
