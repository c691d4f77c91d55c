import { type Config, isPublic } from "#core/config";
import {
  CHANNEL_PATTERN,
  errorText,
  Id,
  type InboundContext,
  InboundMessage,
  KrillError,
  sessionToken,
  sha256,
} from "#core/protocol";
import { mainRoute, privateRoute, route } from "#core/routing";
import type { MailboxItem } from "#core/turn";
import { Slots } from "#infra/redis";
import { observeMessage, observeRefusal } from "#infra/telemetry";
import type { Delivery, SendOptions } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { LastChat } from "#runtime/schedules";
import { audienceNotice } from "./audience-notice.ts";
import { BucketWaits } from "./bucket-waits.ts";
import { EarlierRoutings } from "./earlier-routings.ts";
import { EarlyStops } from "./early-stops.ts";
import { chatOf, INVALID, ItemBuilder, isStop, SYSTEM_CHANNEL } from "./item-builder.ts";
import { Pressure, type PressureRuntime } from "./pressure.ts";
import { parseFields, readObject, TooDeep } from "./read-json.ts";
import { type Arrival, type Sender, sendRefusal } from "./refusal.ts";
import type { SenderLimits } from "./sender-limits.ts";
import { contextOf, forbidden, type SessionDirectory } from "./session-directory.ts";

export function queueFull(size: number): KrillError {
  const remedy = "Wait for the answer, then send it again under a new message_id.";
  return new KrillError("steering_queue_full", `steering queue is full: ${size} messages are waiting. ${remedy}`);
}

/** The id under which a session remembers a message. Ids repeat across chats, and a session may serve several. */
export function seenId({ channel, chat_id }: InboundContext, messageId: string): string {
  return sha256(JSON.stringify([channel, chat_id, messageId])).slice(0, 24);
}

/** Messages that are worked on at once, and how many of them may be one chat's refusals. */
const MAX_AT_ONCE = 256;
const MAX_REFUSALS_AT_ONCE = 32;

/** These say "try again", so they leave the message's id free for that. */
const PASSING_LIMITS = ["rate_limited", "overloaded", "storage_unavailable"];

/** A limit that a message met. It also holds for those of the same sender and session that were waiting behind it. */
interface LimitMet {
  error: KrillError;
  scope: string;
  /** How many messages had arrived by then. */
  arrivals: number;
}

/** What a message leaves to the next of its chat, which need not wait for the rest of a refusal. */
interface Placed {
  limitMet?: LimitMet;
  rest?: Promise<void>;
  /** The chat's latest refusals, which may be under way. */
  refusals?: Promise<unknown>[];
}

/** Takes each inbound message to its session's mailbox, or refuses it. */
export class Admission {
  inHand = 0;
  readonly earlyStops: EarlyStops;
  readonly earlierRoutings: EarlierRoutings;
  readonly #pressure: Pressure;
  readonly #lastChat: LastChat;
  readonly #items: ItemBuilder;
  readonly #notice: ReturnType<typeof audienceNotice>;
  readonly #bucketWaits: BucketWaits;
  readonly #chats = new Map<string, Promise<Placed>>();
  readonly #slots = new Slots(MAX_AT_ONCE);
  #arrivals = 0;

  constructor(
    private readonly runtime: PressureRuntime & Pick<Runtime, "bus" | "mailboxes" | "fleet">,
    directory: SessionDirectory,
    limits: SenderLimits,
  ) {
    this.earlyStops = new EarlyStops(runtime.redis);
    this.earlierRoutings = new EarlierRoutings(runtime);
    this.#lastChat = new LastChat(runtime.redis);
    this.#pressure = new Pressure(runtime);
    this.#bucketWaits = new BucketWaits(runtime.log, () => this.inHand);
    this.#items = new ItemBuilder(runtime, directory, limits, this.#pressure, this.#bucketWaits);
    this.#notice = audienceNotice(runtime.log);
  }

  get waitsForMemory(): boolean {
    return this.inHand > 0 && this.#pressure.full;
  }

  /** Resolves once NATS may forget the message. A chat's messages go in one by one, in the order of the calls. */
  async admit(arrival: Arrival): Promise<void> {
    let fields: Record<string, unknown> = {};
    let message: InboundMessage;
    try {
      fields = readObject(arrival.data, this.#limits.json_depth, INVALID);
      message = parseFields(InboundMessage, fields, INVALID);
      if (!CHANNEL_PATTERN.test(arrival.channel)) {
        throw new KrillError(INVALID, "The subject must be krill.inbound.<channel>: one token of a-z, 0-9, _ and -.");
      }
    } catch (error) {
      if (!CHANNEL_PATTERN.test(arrival.channel)) return this.#refuse({ ...arrival, channel: "invalid" }, error);
      return this.#refuse(
        arrival,
        error,
        readableSender(arrival.channel, error instanceof TooDeep ? { ...error.fields, metadata: undefined } : fields),
      );
    }

    const chat = chatOf(this.#config, arrival, message);
    const number = ++this.#arrivals;
    const before = this.#chats.get(chat) ?? Promise.resolve<Placed>({});
    const admitted = before.then(async ({ limitMet, refusals = [] }): Promise<Placed> => {
      if (refusals.length >= MAX_REFUSALS_AT_ONCE) await refusals.shift();
      await this.#slots.take();
      const placing = this.#place(arrival, message, {
        limitMet: limitMet && number <= limitMet.arrivals ? limitMet : undefined,
      });
      const done = placing
        .then(({ rest }) => rest)
        .catch(() => {})
        .then(() => this.#slots.give());
      const placed = await placing;
      if (placed.rest) refusals.push(done);
      return { ...placed, refusals };
    });
    this.#chats.set(chat, admitted);
    if (isStop(this.#config, arrival, message)) void this.#bucketWaits.noteStop(chat, admitted);
    this.inHand++;
    try {
      await (await admitted).rest;
    } finally {
      this.inHand--;
      if (this.#chats.get(chat) === admitted) this.#chats.delete(chat);
    }
  }

  /** Takes a `/stop` ahead of its turn. When that comes, it is a repeat. */
  async admitIfStop(arrival: Arrival): Promise<void> {
    let message: InboundMessage;
    try {
      message = parseFields(InboundMessage, readObject(arrival.data, this.#limits.json_depth, INVALID), INVALID);
    } catch {
      return; // It is refused in its turn.
    }
    if (isStop(this.#config, arrival, message)) await (await this.#place(arrival, message, { early: true })).rest;
  }

  get #config(): Config {
    return this.runtime.settings.current.config;
  }

  get #limits(): Config["krill"]["limits"] {
    return this.#config.krill.limits;
  }

  async #place(
    arrival: Arrival,
    message: InboundMessage,
    { limitMet, early }: { limitMet?: LimitMet; early?: boolean },
  ): Promise<Placed> {
    const { mailboxes, settings } = this.runtime;
    const id = message.message_id || arrival.position;
    const context = contextOf(arrival.channel, { ...message, message_id: id });
    let sender: Sender = { context, metadata: message.metadata };
    const observation = observeMessage(arrival.subject, arrival.traceparent);
    const refuse = (error: unknown): Promise<void> => {
      observation.end(error);
      return this.#refuse(arrival, error, sender);
    };
    // No limit may keep a person from stopping their turn.
    const stops = isStop(settings.current.config, arrival, message);
    this.#notice(settings.current.config, context);
    if (!stops) await this.#pressure.room(arrival.data.length);

    try {
      const { origin, content, owner, guest } = await this.#bucketWaits.retry(
        chatOf(this.#config, arrival, message),
        () => this.#items.address(context, message),
      );
      origin.trace = observation.trace;
      sender = origin;
      const actor = sessionToken(origin.route.sessionKey);
      const stopScope = `${arrival.channel} ${actor}`;
      const scope = `${actor} ${context.sender_id}`;
      const options = {
        id: seenId(context, message.message_id || arrival.publishId || id),
        attempt: arrival.position,
        owner,
        guest,
      };
      const { steering_queue_size } = settings.current.config.krill;
      const deliver = async (item: MailboxItem, more: SendOptions): Promise<Delivery> => {
        const outcome = await mailboxes.deliver(actor, item, { ...options, ...more });
        if (outcome === "forbidden") throw forbidden(context.channel);
        return outcome;
      };
      const met = (error: KrillError): LimitMet => ({ error, scope, arrivals: this.#arrivals });

      if (await this.#wentElsewhere(actor, options.id, context, message)) {
        observation.end();
        return { limitMet };
      }
      if (stops) {
        // A repeat of an old /stop must not cancel what was sent since.
        const outcome = await deliver({ kind: "abort", stop: { id, origin } }, {});
        if (!early) await this.earlyStops.reached(stopScope, arrival);
        else if (outcome === "delivered") await this.earlyStops.add(stopScope, arrival);
        observation.end();
        return {};
      }

      let item: MailboxItem;
      try {
        if (this.earlyStops.cancels(stopScope, arrival))
          throw new KrillError("aborted", "A later /stop cancelled this message. Send a new message to go on.");
        if (limitMet?.scope === scope) throw limitMet.error;
        item = await this.#items.item(id, origin, content, message, arrival);
      } catch (error) {
        // A refusal goes through the session too, which knows whether the message was accepted before.
        const passing = error instanceof KrillError && PASSING_LIMITS.includes(error.code);
        const rest = deliver({ kind: "continue", origin }, { refuse: passing ? "attempt" : "id" }).then(
          (outcome) => (outcome === "refused" ? refuse(error) : observation.end()),
          refuse,
        );
        return { rest, limitMet: passing && error !== limitMet?.error ? met(error) : limitMet };
      }
      if ((await deliver(item, { limit: steering_queue_size })) === "refused") {
        const error = queueFull(steering_queue_size);
        return { rest: refuse(error), limitMet: met(error) };
      }
      if (item.kind === "message") this.#lastChat.note(this.#config, context);
      observation.end();
      return { limitMet };
    } catch (error) {
      return { rest: refuse(error), limitMet };
    }
  }

  /** Whether the message is a repeat of one that an earlier routing gave to another session. */
  async #wentElsewhere(
    actor: string,
    id: string,
    context: InboundContext,
    { session_key }: InboundMessage,
  ): Promise<boolean> {
    const { store, log } = this.runtime;
    for (const config of this.earlierRoutings.configs) {
      const usual = isPublic(config) ? privateRoute(config, context) : route(config, context, session_key);
      const { sessionKey } = context.channel === SYSTEM_CHANNEL ? mainRoute(config) : usual;
      const earlier = sessionToken(sessionKey);
      if (earlier !== actor && (await retryTransient(log, "look for a repeat", () => store.seenAt(earlier, id))))
        return true;
    }
    return false;
  }

  async #refuse(arrival: Arrival, cause: unknown, sender?: Sender): Promise<void> {
    const { bus, log } = this.runtime;
    const error =
      cause instanceof KrillError
        ? cause
        : new KrillError(
            "internal_error",
            `Krill could not take the message: ${errorText(cause)}. Replay it once that is mended.`,
          );
    observeRefusal(error.code);
    log.warn({ channel: arrival.channel, code: error.code, reason: error.message }, "refused a message");
    await retryTransient(log, "publish a refusal", () => sendRefusal(bus, arrival, error, sender));
  }
}

function readableSender(channel: string, fields: Record<string, unknown>): Sender | undefined {
  const chat_id = Id.safeParse(fields.chat_id).data;
  if (!chat_id) return undefined;
  return {
    context: {
      channel,
      chat_id,
      message_id: Id.safeParse(fields.message_id).data || undefined,
      sender_id: Id.safeParse(fields.sender_id).data || undefined,
    },
    metadata: fields.metadata ?? undefined,
  };
}
