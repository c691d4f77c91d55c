import type { Config } from "#core/config";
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
import { mainRoute } from "#core/routing";
import { type MailboxItem, type Origin, parseCommand } from "#core/turn";
import { RateLimiter } from "#infra/redis";
import { MediaStore } from "#infra/storage";
import { observeMessage, observeRefusal } from "#infra/telemetry";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { Pressure, type PressureRuntime } from "./pressure.ts";
import { parseFields, readObject, TooDeep } from "./read-json.ts";
import { type Arrival, type Sender, sendRefusal } from "./refusal.ts";
import { contextOf, type Destination, forbidden, type SessionDirectory } from "./session-directory.ts";

const INVALID = "invalid_message";
const SYSTEM_CHANNEL = "system";

export function queueFull(size: number): KrillError {
  const remedy = "Wait for the answer, then send it again under a new message_id.";
  return new KrillError("steering_queue_full", `steering queue is full: ${size} messages are waiting. ${remedy}`);
}

/** The id under which a session remembers a message. Ids repeat across chats, and a session may serve several. */
export function seenId({ channel, chat_id }: InboundContext, messageId: string): string {
  return sha256(JSON.stringify([channel, chat_id, messageId])).slice(0, 24);
}

/** Takes each inbound message to its session's mailbox, or refuses it. */
export class Admission {
  inHand = 0;
  readonly #pressure: Pressure;
  readonly #limiter: RateLimiter;
  readonly #chats = new Map<string, Promise<void>>();

  constructor(
    private readonly runtime: PressureRuntime & Pick<Runtime, "bus" | "mailboxes">,
    private readonly directory: SessionDirectory,
  ) {
    this.#pressure = new Pressure(runtime);
    this.#limiter = new RateLimiter(runtime.redis);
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

    const chat = `${arrival.channel}:${message.chat_id.toLowerCase()}`;
    const admitted = (this.#chats.get(chat) ?? Promise.resolve()).then(() => this.#admitInTurn(arrival, message));
    this.#chats.set(chat, admitted);
    this.inHand++;
    try {
      await admitted;
    } finally {
      this.inHand--;
      if (this.#chats.get(chat) === admitted) this.#chats.delete(chat);
    }
  }

  get #limits(): Config["krill"]["limits"] {
    return this.runtime.settings.current.config.krill.limits;
  }

  async #admitInTurn(arrival: Arrival, message: InboundMessage): Promise<void> {
    const { mailboxes, settings } = this.runtime;
    const id = message.message_id || arrival.position;
    const context = contextOf(arrival.channel, { ...message, message_id: id });
    let sender: Sender = { context, metadata: message.metadata };
    const observation = observeMessage(arrival.subject, arrival.traceparent);
    await this.#pressure.room();
    try {
      const { origin, content, owner, guest } = await this.#address(context, message);
      origin.trace = observation.trace;
      sender = origin;
      let refusal: unknown;
      const item = await this.#item(id, origin, content, message, arrival).catch((error): MailboxItem => {
        refusal = error;
        return { kind: "continue", origin };
      });

      // A refusal goes through the session too, which knows whether the message was accepted before.
      const { steering_queue_size } = settings.current.config.krill;
      const options = {
        id: seenId(context, message.message_id || arrival.publishId || id),
        attempt: arrival.position,
        refuse: refusal !== undefined,
        owner,
        guest,
      };
      const limit = item.kind === "abort" ? undefined : steering_queue_size;
      const outcome = await mailboxes.deliver(sessionToken(origin.route.sessionKey), item, { ...options, limit });
      if (outcome === "forbidden") throw forbidden(context.channel);
      if (outcome === "refused") throw refusal ?? queueFull(steering_queue_size);
      observation.end();
    } catch (error) {
      observation.end(error);
      await this.#refuse(arrival, error, sender);
    }
  }

  /** A message on the system channel runs in the main session, and is answered in the chat that it names. */
  async #address(
    context: InboundContext,
    message: InboundMessage,
  ): Promise<Omit<Destination, "route"> & { origin: Origin; content: string }> {
    const { content = "", metadata, stream } = message;
    if (context.channel !== SYSTEM_CHANNEL) {
      const { route, ...access } = await this.directory.destination(context, message.session_key);
      return { ...access, origin: { context, route, metadata, stream }, content };
    }
    const [, named = "", chat_id] = /^([^:]+):(.+)$/s.exec(context.chat_id) ?? [];
    const channel = named.toLowerCase();
    if (!chat_id || !CHANNEL_PATTERN.test(channel)) {
      throw new KrillError(INVALID, "chat_id: on the system channel it must be <channel>:<chat>, such as slack:C042");
    }
    const origin = {
      context: { ...context, channel, chat_id },
      route: mainRoute(this.runtime.settings.current.config),
      metadata,
      stream,
    };
    return {
      origin,
      content: `[System: ${context.sender_id ?? SYSTEM_CHANNEL}] ${content}`,
      owner: SYSTEM_CHANNEL,
      guest: false,
    };
  }

  async #item(
    id: string,
    origin: Origin,
    content: string,
    message: InboundMessage,
    arrival: Arrival,
  ): Promise<MailboxItem> {
    const command = parseCommand(content);
    // No limit may keep a person from stopping their turn.
    if (command?.name === "stop") return { kind: "abort", stop: { id, origin } };

    await this.#checkLimits(message, arrival);
    const media: string[] = [];
    for (const item of message.media ?? []) media.push(await this.#storeMedia(item, origin.context.channel));
    return command
      ? { kind: "command", id, command, media, origin }
      : { kind: "message", id, source: "chat", content, media, origin };
  }

  async #checkLimits(
    { media = [], sender_id, chat_id }: InboundMessage,
    { channel, data, position }: Arrival,
  ): Promise<void> {
    const { message_bytes, backlog, messages_per_sender_per_minute: rate } = this.#limits;
    const bytes = data.length - media.reduce((sum, item) => sum + item.length, 0);
    if (bytes > message_bytes) {
      const remedy = "Send the text as a file, or raise krill.limits.message_bytes.";
      throw new KrillError(
        "message_too_large",
        `The message has ${bytes} bytes, and the limit is ${message_bytes}. ${remedy}`,
      );
    }
    if (this.#pressure.backlog >= backlog) {
      throw new KrillError(
        "overloaded",
        `${backlog} chats are already waiting for a worker. Try again later, or add turn-workers.`,
      );
    }
    if (rate === 0) return;
    const bucket = `sender:${sha256(`${channel}:${sender_id || chat_id}`).slice(0, 24)}`;
    const waitMs = await retryTransient(this.runtime.log, "count a message", () =>
      this.#limiter.tryCount(bucket, rate, position),
    );
    if (waitMs > 0) {
      throw new KrillError(
        "rate_limited",
        `The limit is ${rate} messages a minute. Try again in ${Math.ceil(waitMs / 1000)} s.`,
      );
    }
  }

  async #storeMedia(item: string, channel: string): Promise<string> {
    const store = new MediaStore(this.runtime.settings.current);
    if (/^data:/i.test(item)) return (await store.putDataUrl(item, channel)).ref;
    await store.read(item, { offset: 0, length: 0 }); // Throws if it is gone, and keeps it from the sweeper if not.
    if (!this.directory.mayReach(channel, (await store.info(item))?.owner)) throw forbidden(channel, "file");
    return item;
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
    context: { channel, chat_id, message_id: Id.safeParse(fields.message_id).data || undefined },
    metadata: fields.metadata ?? undefined,
  };
}
