// Shows Krill's outbound messages on a platform: in order for each chat, and no faster than the platform allows.
import { setTimeout as sleep } from "node:timers/promises";
import { type Client, KrillError, type OutboundMessage } from "#client";
import type { ChannelConfig } from "#core/config";
import { errorText, RecentMap, sha256 } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { approvalPosts } from "./approvals.ts";
import { Lanes } from "./lanes.ts";
import type { Place, Platform, Post } from "./platform.ts";
import { split } from "./split.ts";

const BUSY_LIMIT_MS = 5 * 60_000;
const REMEMBERED = 10_000;
const TRIES = 5;

interface Busy {
  /** The messages that wait for an answer. */
  waiting: Set<string>;
  placeholder?: string;
  end(): void;
}

const keyOf = ({ chat_id, topic_id = "" }: Place): string => `${chat_id}/${topic_id}`;

/** PicoClaw's stored jobs name a thread as `<chat>/<thread>`. */
export function placeOf({ chat_id, topic_id }: Place): Place {
  const [chat = "", thread] = chat_id.split("/");
  return { chat_id: chat, topic_id: topic_id || thread };
}

export class Poster {
  readonly #lanes = new Lanes();
  readonly #busy = new Map<string, Busy>();
  readonly #postedAt = new RecentMap<string, number>(REMEMBERED);
  /** The platform's id for each part that is done, so that a message that comes again repeats none. */
  readonly #done = new RecentMap<string, string>(REMEMBERED);

  constructor(
    private readonly platform: Platform,
    private readonly krill: Pick<Client, "media">,
    private readonly placeholder: ChannelConfig["placeholder"],
    private readonly log: Logger,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener("abort", () => {
      for (const busy of this.#busy.values()) busy.end();
    });
  }

  /** Shows that the agent is at work, until the message has its answer. */
  showBusy(place: Place, messageId: string): void {
    const { platform, placeholder } = this;
    const busy = this.#busy.get(keyOf(place)) ?? this.#startTyping(place);
    busy.waiting.add(messageId);
    this.#decorate(platform.mark?.(place, messageId, "seen"));
    if (!placeholder.enabled || busy.waiting.size > 1) return;
    const text = platform.dialect.escape(placeholder.text[Math.floor(Math.random() * placeholder.text.length)] ?? "…");
    this.#decorate(
      this.#lanes.run(place.chat_id, async () => {
        busy.placeholder = await this.#request(place, () => platform.post(place, { text }));
      }),
    );
  }

  /** Rejects if the message should come again later. */
  show(message: OutboundMessage): Promise<void> {
    const place = placeOf(message);
    return this.#lanes.run(place.chat_id, async () => {
      for (const [index, post] of this.#postsOf(message).entries()) {
        const part = `${message.id}/${index}`;
        const key = sha256(part);
        await this.#once(part, () => this.#put(place, { ...post, key }, index === 0 ? message : undefined));
      }
      for (const ref of message.media) await this.#once(`${message.id}/${ref}`, () => this.#upload(place, ref));
      if (message.final) await this.#finish(place, message);
    });
  }

  #postsOf(message: OutboundMessage): Post[] {
    const { dialect, maxLength } = this.platform;
    if (message.kind === "approval") return approvalPosts(message, this.platform);
    if (message.kind !== "message" && !message.final) return [];
    const replyTo = message.kind === "message" ? message.reply_to_message_id : undefined;
    return split(message.content, dialect, maxLength).map((text, index) => (index ? { text } : { text, replyTo }));
  }

  /** A message's first post overwrites the announcement that it replaces, or else the placeholder. */
  async #put(place: Place, post: Post, starts?: OutboundMessage): Promise<string> {
    const busy = starts && this.#busy.get(keyOf(place));
    const replaced = starts?.kind === "message" && starts.replaces && this.#done.get(`${starts.replaces}/0`);
    const earlier = replaced || busy?.placeholder;
    if (earlier) {
      try {
        await this.#request(place, () => this.platform.edit(place, earlier, post));
        return earlier;
      } catch (error) {
        if (!this.platform.isRefusal(error)) throw error;
      } finally {
        if (busy && !replaced) busy.placeholder = undefined;
      }
    }
    return this.#request(place, () => this.platform.post(place, post));
  }

  async #upload(place: Place, ref: string): Promise<string> {
    try {
      const file = await this.krill.media(ref);
      await this.#request(place, () => this.platform.upload(place, file));
      return "";
    } catch (error) {
      if (error instanceof KrillError ? error.retryable : !this.platform.isRefusal(error)) throw error;
      const text = this.platform.dialect.escape(`A file could not be sent: ${errorText(error)}`);
      return this.#put(place, { text });
    }
  }

  async #finish(place: Place, { in_reply_to, kind }: OutboundMessage): Promise<void> {
    const busy = this.#busy.get(keyOf(place));
    for (const id of in_reply_to) {
      busy?.waiting.delete(id);
      if (kind === "reply") this.#decorate(this.platform.mark?.(place, id, "answered"));
    }
    if (!busy || busy.waiting.size > 0) return;
    busy.end();
    // The answer had no text to take the placeholder's place.
    if (busy.placeholder) this.#decorate(this.platform.edit(place, busy.placeholder, { text: "✓" }));
  }

  #startTyping(place: Place): Busy {
    const { typing } = this.platform;
    const show = (): void => this.#decorate(typing?.show(place));
    const repeat = typing && setInterval(show, typing.everyMs);
    const limit = setTimeout(() => busy.end(), BUSY_LIMIT_MS);
    const busy: Busy = {
      waiting: new Set(),
      end: () => {
        clearInterval(repeat);
        clearTimeout(limit);
        this.#busy.delete(keyOf(place));
      },
    };
    this.#busy.set(keyOf(place), busy);
    show();
    return busy;
  }

  async #once(part: string, work: () => Promise<string>): Promise<void> {
    if (this.#done.has(part)) return;
    try {
      this.#done.set(part, await work());
    } catch (error) {
      if (!this.platform.isRefusal(error)) throw error;
      this.log.warn({ part }, `the platform refused a post: ${errorText(error)}`);
    }
  }

  /** Tries again here rather than through NATS, so that the chat's later messages stay behind this one. */
  async #request<Result>({ chat_id }: Place, send: () => Promise<Result>): Promise<Result> {
    const { platform, signal } = this;
    const early = (this.#postedAt.get(chat_id) ?? 0) + platform.postGapMs - Date.now();
    if (early > 0) await sleep(early);
    for (let tries = 1; ; tries++) {
      try {
        return await send();
      } catch (error) {
        if (platform.isRefusal(error) || tries === TRIES) throw error;
        await sleep(platform.retryAfterMs?.(error) ?? 250 * 2 ** tries, undefined, { signal });
      } finally {
        this.#postedAt.set(chat_id, Date.now());
      }
    }
  }

  /** No answer waits for a busy sign, or fails with one. */
  #decorate(request: Promise<unknown> | undefined): void {
    request?.catch((error) => this.log.debug({ cause: errorText(error) }, "a busy sign was not shown"));
  }
}
