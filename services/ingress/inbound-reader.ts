import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { AckPolicy, type ConsumerInfo, nanos } from "nats";
import { CHANNEL_PATTERN, errorText, KrillError, STREAMS, subjects, untilNext } from "#core/protocol";
import { JETSTREAM, jetStreamCode } from "#infra/nats";
import { Lease } from "#infra/redis";
import { type Runtime, Wakeup } from "#runtime/process";
import type { Admission } from "./admission.ts";
import { LookAhead } from "./look-ahead.ts";
import { Pull, type Pulled } from "./pull.ts";

const LEASE_MS = 3000;
const TICK_MS = 1000;
const LOOK_AHEAD_MS = 250;
const ALL_CHANNELS = ">";
const BATCH = 256;
/** Far more than are worked on at once, so that other chats' messages are found behind one chat's flood. */
const MAX_IN_HAND = 8192;
const MAX_BYTES_IN_HAND = 16 * 2 ** 20;

/**
 * Drains the inbound stream, or one channel of it, while it holds the lease; otherwise it stands by.
 *
 * Order rests on one rule: whenever a delivery may have been missed, start a new consumer. The stream is a work queue,
 * so a new consumer begins with exactly what was never acknowledged, oldest first, and deleting the old one cuts off a
 * predecessor that is still alive.
 */
export class InboundReader {
  /** Why it cannot read, although it leads. */
  fault?: string;
  readonly #name: string;
  readonly #lease: Lease;
  readonly #wakeup = new Wakeup();
  readonly #inHand = new Set<Promise<void>>();
  /** By position. NATS delivers a message again if it waits long, and that must not refuse it twice. */
  readonly #admitting = new Map<string, Promise<void>>();
  readonly #waitingForRoom: (() => void)[] = [];
  #bytesInHand = 0;
  #unreadConsumer?: string;
  #pull?: Pull;
  #loop?: Promise<void>;
  #maxPending = MAX_IN_HAND;
  #refused = false;
  #lookingAhead = false;

  constructor(
    private readonly runtime: Pick<Runtime, "log" | "redis" | "bus" | "draining">,
    private readonly admission: Admission,
    private readonly channel: string,
  ) {
    if (channel !== ALL_CHANNELS && !CHANNEL_PATTERN.test(channel)) {
      throw new KrillError(
        "invalid_flag",
        `--channels names "${channel}". A channel is one token of a-z, 0-9, _ and -.`,
      );
    }
    this.#name = `ingress~${channel === ALL_CHANNELS ? "" : channel}~`;
    this.#lease = new Lease(runtime.redis, this.#name);
  }

  async start(): Promise<void> {
    await this.#tick();
    this.runtime.bus.onReconnect(() => this.#stop());
    this.#loop = (async () => {
      const pause = (): Promise<boolean> => this.#wakeup.wait(untilNext(TICK_MS));
      for (await pause(); !this.runtime.draining.aborted; await pause()) await this.#tick();
    })();
  }

  async close(): Promise<void> {
    this.#stop();
    await this.#loop;
    this.#stop();
    await Promise.all(this.#inHand);
    if (this.runtime.redis.status === "ready") await this.#lease.release();
  }

  async #tick(): Promise<void> {
    const { bus, redis } = this.runtime;
    try {
      const leads = redis.status === "ready" && bus.connected && (await this.#lease.hold(LEASE_MS));
      if (!leads && this.#pull) this.#stop();
      // After a refusal, only a pull that has lasted shows that the fault is mended.
      if (!leads || this.#pull) this.#refused = false;
      if (leads && !this.#pull) await this.#consume();
      if (leads) void this.#lookForStops();
      if (!this.#refused) this.fault = undefined;
    } catch (error) {
      this.#report(errorText(error));
    }
  }

  #report(cause: string): void {
    const remedy = /unique|multiple non-filtered/.test(cause)
      ? "Give every ingress --channels, or none of them."
      : undefined;
    const fault = `It cannot read the inbound stream: ${cause} ${remedy ?? ""}`.trim();
    if (fault !== this.fault) this.runtime.log.warn({ cause, remedy }, "waiting to read the inbound stream");
    this.fault = fault;
  }

  async #consume(): Promise<void> {
    const { bus, log } = this.runtime;
    await Promise.all([bus.ensureStreams(), bus.checkMayAcknowledge(), this.admission.earlyStops.load()]);
    const { name, config } = await this.#newConsumer();
    this.#pull = new Pull(bus.nats, {
      consumer: name,
      batch: Math.min(BATCH, config.max_batch || BATCH), // The server fills in its own limit.
      room: () => this.#room(),
      take: (pulled) => this.#take(pulled),
      broken: (refusal) => {
        if (!refusal) return this.#stop();
        this.#pull = undefined; // The next tick tries again.
        this.#refused = true;
        this.#report(refusal);
      },
    });
    log.info({ channels: this.channel === ALL_CHANNELS ? "all" : this.channel }, "draining the inbound stream");
  }

  /**
   * Replaces every earlier consumer with one that has delivered nothing. A cluster with a node down can take longer to
   * elect its leader than a request waits, so the next attempt keeps the name and does not start the election again.
   */
  async #newConsumer(): Promise<ConsumerInfo> {
    this.#unreadConsumer ??= `${this.#name}${randomBytes(4).toString("hex")}`;
    const wanted = this.#unreadConsumer;
    const manager = await this.runtime.bus.manager();
    let made: ConsumerInfo | undefined;
    for await (const consumer of manager.consumers.list(STREAMS.inbound)) {
      if (consumer.name === wanted) made = consumer;
      else if (consumer.name.startsWith(this.#name)) await manager.consumers.delete(STREAMS.inbound, consumer.name);
    }
    while (!made) {
      try {
        made = await manager.consumers.add(STREAMS.inbound, {
          durable_name: wanted,
          ...(this.channel !== ALL_CHANNELS && { filter_subject: subjects.inbound(this.channel) }),
          ack_policy: AckPolicy.Explicit,
          ack_wait: nanos(30_000),
          max_ack_pending: this.#maxPending,
          // A consumer that nobody reads would block a different split of the channels.
          inactive_threshold: nanos(10_000),
        });
      } catch (error) {
        if (jetStreamCode(error) !== JETSTREAM.tooManyPending || this.#maxPending === 1) throw error;
        this.#maxPending /= 2;
      }
    }
    this.#unreadConsumer = undefined;
    return made;
  }

  /** While messages wait for memory, a `/stop` may be any distance behind them. */
  async #lookForStops(): Promise<void> {
    if (this.#lookingAhead) return;
    const { admission, channel } = this;
    const lookAhead = new LookAhead(this.runtime.bus);
    const blocked = (): boolean => this.#pull !== undefined && admission.waitsForMemory;
    this.#lookingAhead = true;
    try {
      for (; blocked(); await sleep(LOOK_AHEAD_MS)) {
        for await (const arrival of lookAhead.unread()) {
          if (!blocked()) return;
          if (channel === ALL_CHANNELS || channel === arrival.channel) await admission.admitIfStop(arrival);
        }
      }
    } catch (error) {
      this.runtime.log.warn({ cause: errorText(error) }, "could not look for /stop among the waiting messages");
    } finally {
      this.#lookingAhead = false;
    }
  }

  async #room(): Promise<void> {
    while (this.#bytesInHand > MAX_BYTES_IN_HAND || this.#inHand.size > MAX_IN_HAND) {
      await new Promise<void>((resolve) => this.#waitingForRoom.push(resolve));
    }
  }

  #take({ message, arrival }: Pulled): void {
    const { data, position } = arrival;
    const admitting = this.#admitting.get(position) ?? this.admission.admit(arrival);
    this.#admitting.set(position, admitting);
    this.#bytesInHand += data.length;
    const admitted = admitting
      .then(() => void message.respond("+ACK"))
      .catch((error) => this.runtime.log.error({ err: error }, "a message stays in NATS, to be read again"))
      .finally(() => {
        this.#bytesInHand -= data.length;
        this.#inHand.delete(admitted);
        for (const resolve of this.#waitingForRoom.splice(0)) resolve();
        if (this.#admitting.get(position) === admitting) this.#admitting.delete(position);
      });
    this.#inHand.add(admitted);
  }

  #stop(): void {
    this.#pull?.stop();
    this.#pull = undefined;
    this.#wakeup.notify();
  }
}
