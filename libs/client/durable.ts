import { setTimeout as sleep } from "node:timers/promises";
import { AckPolicy, type Consumer, DeliverPolicy, type JsMsg, type NatsConnection, type NatsError, nanos } from "nats";
import { CHANNEL_PATTERN, KrillError, OutboundMessage, parseJson, STREAMS, subjects } from "#core/protocol";
import { explain, isStreamMissing, pull } from "#infra/nats";

/** How long a message stays with a subscriber that has died. */
const ACK_WAIT_MS = 6000;
const RETRY_MS = 500;
const MAX_RETRY_MS = 60_000;
const CONSUMER_NOT_FOUND = 10014;

export type Handler = (message: OutboundMessage) => unknown;

export interface SubscribeOptions {
  /** Subscribers of one name share the messages, and a new name starts from now. Default: the channel's. */
  name?: string;
  /** Told when the handler throws. The message comes again after a growing delay. Default: `console.error`. */
  onError?: (error: unknown, message: OutboundMessage) => void;
}

export interface Subscription {
  /** Resolves once the handler has finished the message in hand. The place in the stream is kept. */
  close(): Promise<void>;
}

/** The subject that this creates the consumer on names it and its filter, so a NATS user can be confined to both. */
async function ensureConsumer(nats: NatsConnection, channel: string, name: string): Promise<Consumer> {
  const { consumers } = await nats.jetstreamManager({ checkAPI: false });
  const filter_subject = subjects.outbound(channel);
  const { config } = await consumers.info(STREAMS.outbound, name).catch((error) => {
    if (isStreamMissing(error)) {
      throw new KrillError("unavailable", "Krill has never run on this NATS. Start it first.", { retryable: true });
    }
    if ((error as NatsError).api_error?.err_code !== CONSUMER_NOT_FOUND) explain(error);
    const settings = {
      name,
      durable_name: name,
      filter_subject,
      deliver_policy: DeliverPolicy.New,
      ack_policy: AckPolicy.Explicit,
      ack_wait: nanos(ACK_WAIT_MS),
    };
    return consumers.add(STREAMS.outbound, settings).catch(explain);
  });
  if (config.filter_subject !== filter_subject) {
    throw new KrillError("invalid_name", `The subscription "${name}" belongs to another channel. Choose another name.`);
  }
  return nats.jetstream().consumers.get(STREAMS.outbound, name);
}

/** Handles one message at a time, and acknowledges it only afterwards. */
export class DurableSubscription implements Subscription {
  readonly #stop = new AbortController();
  readonly #done: Promise<void>;

  private constructor(
    private readonly nats: NatsConnection,
    private readonly handler: Handler,
    private readonly onError: NonNullable<SubscribeOptions["onError"]>,
    consumer: Consumer,
    reopen: () => Promise<Consumer>,
  ) {
    this.#done = this.#run(consumer, reopen);
  }

  static async open(
    nats: NatsConnection,
    channel: string,
    handler: Handler,
    { name = channel, onError = (error) => console.error(error) }: SubscribeOptions,
  ): Promise<Subscription> {
    if (!CHANNEL_PATTERN.test(name)) {
      throw new KrillError("invalid_name", `"${name}" cannot name a subscription. Use one token of a-z, 0-9, _ and -.`);
    }
    const open = (): Promise<Consumer> => ensureConsumer(nats, channel, name);
    return new DurableSubscription(nats, handler, onError, await open(), open);
  }

  close(): Promise<void> {
    this.#stop.abort();
    return this.#done;
  }

  async #run(consumer: Consumer | undefined, reopen: () => Promise<Consumer>): Promise<void> {
    const { signal } = this.#stop;
    while (!signal.aborted && !this.nats.isClosed()) {
      try {
        const current: Consumer = consumer ?? (await reopen());
        // Silence may mean that NATS came back without the consumer.
        consumer = undefined;
        for await (const message of pull(current, 1, signal)) {
          await this.#handle(message);
          consumer = current;
        }
      } catch {
        await sleep(RETRY_MS);
      }
    }
  }

  async #handle(delivery: JsMsg): Promise<void> {
    // What does not parse is of a kind that a later Krill added.
    const message = OutboundMessage.safeParse(parseJson(delivery.string())).data;
    const keepAlive = setInterval(() => this.nats.isClosed() || delivery.working(), ACK_WAIT_MS / 3);
    try {
      if (message) await this.handler(message);
    } catch (error) {
      delivery.nak(Math.min(RETRY_MS * 2 ** (delivery.info.redeliveryCount - 1), MAX_RETRY_MS));
      return this.onError(error, message as OutboundMessage);
    } finally {
      clearInterval(keepAlive);
    }
    await delivery.ackAck();
  }
}
