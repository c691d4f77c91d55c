// The chat that the heartbeat speaks in: the last that a person wrote in.
import { type Config, isPublic } from "#core/config";
import { INTERNAL_CHANNELS, InboundContext, parseJson } from "#core/protocol";
import { type RedisClient, writeEvenIfFull } from "#infra/redis";

const KEY = "krill:{schedules}:last-chat";
const WRITE_MS = 1000;

const Chat = InboundContext.pick({ channel: true, chat_id: true, account: true, chat_type: true, topic_id: true });

export class LastChat {
  #unwritten?: InboundContext;

  constructor(private readonly redis: RedisClient) {}

  /** Costs one write a second at most. Under `public` the last to write is a stranger, so nothing is noted. */
  note(config: Config, context: InboundContext): void {
    if (!config.heartbeat.enabled || isPublic(config) || INTERNAL_CHANNELS.includes(context.channel)) return;
    if (!this.#unwritten) setTimeout(() => this.#write(), WRITE_MS).unref();
    this.#unwritten = context;
  }

  async read(): Promise<InboundContext | undefined> {
    return Chat.safeParse(parseJson((await this.redis.get(KEY)) ?? "")).data;
  }

  async forget(chats: Pick<InboundContext, "channel" | "chat_id">[]): Promise<void> {
    const last = await this.read();
    if (chats.some(({ channel, chat_id }) => channel === last?.channel && chat_id === last.chat_id)) {
      await this.redis.del(KEY);
    }
  }

  #write(): void {
    const chat = JSON.stringify(Chat.parse(this.#unwritten));
    this.#unwritten = undefined;
    if (this.redis.status === "ready") writeEvenIfFull(this.redis, "SET", KEY, chat).catch(() => {});
  }
}
