import { STREAMS } from "#core/protocol";
import { type Bus, bodyOf, isNatsOutage } from "#infra/nats";
import { type Arrival, arrivalOf } from "./refusal.ts";

/** Reads the messages that wait in the inbound stream, each once, without taking them. */
export class LookAhead {
  #next = 0;

  constructor(private readonly bus: Bus) {}

  async *unread(): AsyncGenerator<Arrival> {
    const { streams } = await this.bus.manager();
    const { first_seq, last_seq } = (await streams.info(STREAMS.inbound)).state;
    for (this.#next = Math.max(this.#next, first_seq, 1); this.#next <= last_seq; this.#next++) {
      const message = await streams
        .getMessage(STREAMS.inbound, { seq: this.#next })
        .catch((error) => (isNatsOutage(error) ? Promise.reject(error) : undefined)); // It has been acknowledged.
      if (!message) continue;
      const { subject, header, seq, timestamp } = message;
      yield arrivalOf({ subject, data: bodyOf(message), headers: header }, seq, nanosecondsOf(timestamp));
    }
  }
}

/** The same number that a delivery of the message gives. */
function nanosecondsOf(timestamp: string): number {
  const [, seconds, fraction = ""] = /^(.*?)(?:\.(\d+))?Z$/.exec(timestamp) ?? [];
  return Number(`${Date.parse(`${seconds}Z`) / 1000}${fraction.padEnd(9, "0")}`);
}
