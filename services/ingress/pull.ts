import { createInbox, type Msg, type NatsConnection, nanos, type Subscription } from "nats";
import { STREAMS } from "#core/protocol";
import { type Arrival, arrivalOf } from "./refusal.ts";

const HEARTBEAT_MS = 2000;
const EXPIRES_MS = 8000;
/** Statuses that only say that a request is over: it expired, or the next message does not fit its bytes. */
const REQUEST_OVER = /request timeout|exceeds maxbytes/i;

export interface Pulled {
  message: Msg;
  arrival: Arrival;
}

export interface PullOptions {
  consumer: string;
  batch: number;
  /** Resolves when more may be asked for. */
  room(): Promise<void>;
  take(pulled: Pulled): void;
  /** A delivery may have been missed. Nothing more is taken. `refusal` is set if NATS will not serve such requests. */
  broken(refusal?: string): void;
}

/**
 * Pulls from a new consumer of the inbound stream, one request at a time. The client library limits a request by count
 * or by bytes; by count alone, a run of large messages overflows the connection's buffer and then the heap.
 */
export class Pull {
  readonly #nats: NatsConnection;
  readonly #options: PullOptions;
  readonly #inbox = createInbox();
  readonly #subscription: Subscription;
  #watchdog?: NodeJS.Timeout;
  #requests = 0;
  #due = 0;
  #delivered = 0;

  constructor(nats: NatsConnection, options: PullOptions) {
    this.#nats = nats;
    this.#options = options;
    this.#subscription = nats.subscribe(`${this.#inbox}.*`, {
      callback: (error, message) => (error ? this.#break(error.message) : this.#receive(message)),
    });
    this.#next();
  }

  stop(): void {
    clearTimeout(this.#watchdog);
    this.#subscription.unsubscribe();
  }

  #next(): void {
    clearTimeout(this.#watchdog);
    this.#watchdog = undefined;
    const reply = `${this.#inbox}.${++this.#requests}`;
    this.#options
      .room()
      .then(() => this.#request(reply))
      .catch(() => this.#break());
  }

  #request(reply: string): void {
    if (this.#subscription.isClosed()) return;
    const { consumer, batch } = this.#options;
    // Room for the largest message that NATS accepts, with its subjects.
    const max_bytes = (this.#nats.info?.max_payload ?? 2 ** 20) + 2 ** 16;
    const request = { batch, max_bytes, expires: nanos(EXPIRES_MS), idle_heartbeat: nanos(HEARTBEAT_MS) };
    this.#due = batch;
    this.#watchdog = setTimeout(() => this.#break(), 2.5 * HEARTBEAT_MS);
    this.#nats.publish(`$JS.API.CONSUMER.MSG.NEXT.${STREAMS.inbound}.${consumer}`, JSON.stringify(request), { reply });
  }

  #receive(message: Msg): void {
    this.#watchdog?.refresh();
    if (message.subject.startsWith(this.#inbox)) return this.#readStatus(message);

    // $JS.ACK[.domain.account].stream.consumer.tries.streamSequence.deliverySequence.time.pending
    const tokens = (message.reply ?? "").split(".");
    const [sequence = 0, delivery, time = 0] = tokens.slice(tokens.length === 9 ? 5 : 7).map(Number);
    if (delivery !== ++this.#delivered) return this.#break();
    this.#options.take({ message, arrival: arrivalOf(message, sequence, time) });
    if (--this.#due === 0) this.#next();
  }

  #readStatus({ subject, headers }: Msg): void {
    if (subject !== `${this.#inbox}.${this.#requests}`) return;
    if (REQUEST_OVER.test(headers?.description ?? "")) return this.#next();
    if (/^exceeded/i.test(headers?.description ?? "")) return this.#break(headers?.description);
    const lastDelivered = Number(headers?.get("Nats-Last-Consumer"));
    if (headers?.code !== 100 || lastDelivered > this.#delivered) this.#break();
  }

  #break(refusal?: string): void {
    if (this.#subscription.isClosed()) return;
    this.stop();
    this.#options.broken(refusal);
  }
}
