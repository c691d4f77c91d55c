import { type Config, isPublic } from "#core/config";
import { checkFormat } from "#core/output";
import {
  CHANNEL_PATTERN,
  type InboundContext,
  type InboundMessage,
  isDirect,
  KrillError,
  requestOf,
} from "#core/protocol";
import { mainRoute } from "#core/routing";
import { checkOperator, type MailboxItem, type Origin, parseCommand } from "#core/turn";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { Attachments } from "./attachments.ts";
import type { BucketWaits } from "./bucket-waits.ts";
import type { Pressure } from "./pressure.ts";
import type { Arrival } from "./refusal.ts";
import type { SenderLimits } from "./sender-limits.ts";
import type { Destination, SessionDirectory } from "./session-directory.ts";

export const INVALID = "invalid_message";
export const SYSTEM_CHANNEL = "system";

/** Finds a message's session and makes its mailbox item. It throws whatever the sender is refused with. */
export class ItemBuilder {
  readonly #attachments: Attachments;

  constructor(
    private readonly runtime: Pick<Runtime, "settings" | "log" | "fleet">,
    private readonly directory: SessionDirectory,
    private readonly limits: SenderLimits,
    private readonly pressure: Pressure,
    private readonly bucketWaits: BucketWaits,
  ) {
    this.#attachments = new Attachments(runtime, directory, limits);
  }

  get #config(): Config {
    return this.runtime.settings.current.config;
  }

  /** A message on the system channel runs in the main session, and is answered in the chat that it names. */
  async address(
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
    const told = `[System: ${context.sender_id ?? SYSTEM_CHANNEL}] ${content}`;
    if (isPublic(this.#config)) {
      // The main session would carry one person's notices into another's answers.
      const chat = { ...context, channel, chat_id, sender_id: undefined, sender_name: undefined };
      const { route, ...access } = await this.directory.destination(chat);
      return { ...access, origin: { context: chat, route, metadata, stream }, content: told };
    }
    const origin = {
      context: { ...context, channel, chat_id },
      route: mainRoute(this.#config),
      metadata,
      stream,
    };
    return { origin, content: told, owner: SYSTEM_CHANNEL, guest: false };
  }

  async item(
    id: string,
    origin: Origin,
    content: string,
    message: InboundMessage,
    arrival: Arrival,
  ): Promise<MailboxItem> {
    const config = this.#config;
    const command = parseCommand(content, { strict: isPublic(config) });
    await this.#checkLimits(message, { ...origin.context, channel: arrival.channel }, arrival);
    if (command && isPublic(config)) checkOperator(config, command, origin.context);
    const request = requestOf(message);
    if (request) {
      const { fleet, log } = this.runtime;
      await checkFormat(request.response_format);
      const feature = "A message with instructions, context, response_format or tools";
      await retryTransient(log, "reach Redis", () => fleet.requireSupport("feature:requests", feature));
    }
    const media: string[] = [];
    for (const item of message.media ?? []) {
      const store = (): Promise<string> => this.#attachments.take(item, origin.context);
      media.push(await this.bucketWaits.retry(chatOf(this.#config, arrival, message), store));
    }
    return command
      ? { kind: "command", id, command, media, origin: { ...origin, request } }
      : { kind: "message", id, source: "chat", content, media, origin: { ...origin, request } };
  }

  async #checkLimits(
    { media = [] }: InboundMessage,
    context: InboundContext,
    { data, position }: Arrival,
  ): Promise<void> {
    const { message_bytes, backlog } = this.#config.krill.limits;
    const bytes = data.length - media.reduce((sum, item) => sum + item.length, 0);
    if (bytes > message_bytes) {
      const remedy = "Send the text as a file, or raise krill.limits.message_bytes.";
      throw new KrillError(
        "message_too_large",
        `The message has ${bytes} bytes, and the limit is ${message_bytes}. ${remedy}`,
      );
    }
    if (await this.pressure.isOverloaded(backlog)) {
      throw new KrillError(
        "overloaded",
        `${backlog} chats are already waiting for a worker. Try again later, or add turn-workers.`,
      );
    }
    await this.limits.count("message", context, position);
  }
}

export function isStop(config: Config, { channel }: Arrival, { content = "" }: InboundMessage): boolean {
  const command = parseCommand(content, { strict: isPublic(config) });
  return channel !== SYSTEM_CHANNEL && CHANNEL_PATTERN.test(channel) && command?.name === "stop";
}

/** Messages with the same one stay in order. Under `public`, two people's chat "1" need not wait for each other. */
export function chatOf(config: Config, { channel }: Arrival, message: InboundMessage): string {
  const isOwn = isPublic(config) && isDirect(message);
  return `${channel}:${message.chat_id.toLowerCase()}:${isOwn ? message.sender_id : ""}`;
}
