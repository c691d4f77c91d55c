// Takes what people do on a platform to Krill.
import { setTimeout as sleep } from "node:timers/promises";
import { type Client, KrillError, type Message } from "#client";
import type { ChannelConfig, Config } from "#core/config";
import { cutCodePoints, errorCode, errorText, RecentMap } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { isAllowed, triggeredText } from "./admit.ts";
import { approvalPosts, decide } from "./approvals.ts";
import { Lanes } from "./lanes.ts";
import type { Inbox, Incoming, IncomingFile, Platform, Press } from "./platform.ts";
import { type Poster, placeOf } from "./poster.ts";

const RETRY_MS = 1000;
const DOWNLOAD_TRIES = 3;
const MAX_QUOTE = 2000;

export interface InboxParts {
  channel: ChannelConfig;
  config: Config;
  krill: Client;
  platform: Platform;
  poster: Poster;
  log: Logger;
  signal: AbortSignal;
}

const leftOut = ({ name }: IncomingFile, why: string): string => `[The attached file "${name}" was left out: ${why}]`;

export class ChannelInbox implements Omit<Inbox, "connected"> {
  readonly #lanes = new Lanes();
  /** Krill drops a repeat by itself. This keeps one from starting a busy sign that no answer would end. */
  readonly #sent = new RecentMap<string, true>(10_000);

  constructor(private readonly parts: InboxParts) {}

  readonly receive = async (incoming: Incoming): Promise<void> => {
    const { channel, poster, log } = this.parts;
    const { address, id, sender, files } = incoming;
    if (!isAllowed(channel, sender)) return log.info({ sender: sender.id }, "a sender is not in allow_from");
    const text = triggeredText(channel.group_trigger, incoming);
    if (text === undefined || (!text && files.length === 0 && !incoming.quoted)) return;

    await this.#lanes.run(address.chat_id, async () => {
      const key = `${address.chat_id}/${id}`;
      if (this.#sent.has(key)) return;
      await this.#forward(incoming, text);
      this.#sent.set(key, true);
      poster.showBusy(address, id);
    });
  };

  readonly press = async (press: Press): Promise<string> => {
    const { channel, config, krill, platform, log } = this.parts;
    if (!isAllowed(channel, press.sender)) return "That is not yours to decide.";
    const { notice, decided } = await decide(krill, config.krill, press);
    if (decided) {
      const text = `${approvalPosts(decided, platform).at(-1)?.text}\n${notice}`;
      platform
        .edit(placeOf(decided), press.postId, { text })
        .catch((error) => log.warn(`the buttons of an approval were not removed: ${errorText(error)}`));
    }
    return notice;
  };

  async #forward({ address, id, sender, mentioned, quoted, files }: Incoming, text: string): Promise<void> {
    const media: string[] = [];
    const notes: string[] = [];
    for (const file of files) {
      await this.#download(file).then(
        (url) => media.push(url),
        (error) => notes.push(leftOut(file, errorText(error))),
      );
    }
    // A quote in front of a command would make it ordinary text.
    const quote =
      quoted?.text && !text.startsWith("/")
        ? `[quoted message from ${quoted.author}]: ${cutCodePoints(quoted.text, MAX_QUOTE)}`
        : "";
    const message = (lines: string[]): Message => ({
      ...address,
      sender_id: sender.id,
      sender_name: sender.name ?? sender.username,
      mentioned,
      message_id: id,
      reply_to_message_id: quoted?.id,
      content: [quote, text, ...lines].filter(Boolean).join("\n\n"),
      // It comes back on an approval request, and says who may answer that.
      metadata: { sender_id: sender.id },
    });
    await this.#send({ ...message(notes), media }).catch((error) => {
      if (errorCode(error) !== "message_too_large") throw error;
      return this.#send(message(files.map((file) => leftOut(file, "the message is larger than NATS allows"))));
    });
  }

  async #download(file: IncomingFile): Promise<string> {
    const { config, platform, signal } = this.parts;
    const limit = config.agents.defaults.max_media_size;
    if ((file.size ?? 0) > limit) throw new Error(`it is over ${limit} bytes`);
    for (let tries = 1; ; tries++) {
      try {
        const response = await file.download();
        if (!response.ok) throw new Error(`the platform answered ${response.status}`);
        const data = Buffer.from(await response.arrayBuffer()).toString("base64");
        const type = /^[\w.+-]{1,20}\/[\w.+-]{1,80}/.exec(file.type ?? "")?.[0] ?? "application/octet-stream";
        const name = file.name.replace(/[;,]/g, "_").slice(-80).toWellFormed();
        return `data:${type};name=${name};base64,${data}`;
      } catch (error) {
        if (tries < DOWNLOAD_TRIES && !platform.isRefusal(error)) await sleep(RETRY_MS, undefined, { signal });
        else {
          // The cause may hold the file's address, and Telegram's has the token in it.
          this.parts.log.warn(`a file could not be fetched: ${errorText(error)}`);
          throw new Error("it could not be fetched");
        }
      }
    }
  }

  /** Outlasts an outage of NATS, since not every platform sends a message twice. */
  async #send(message: Message): Promise<void> {
    const { krill, log, signal } = this.parts;
    for (;;) {
      signal.throwIfAborted();
      try {
        return void (await krill.send(message));
      } catch (error) {
        if (error instanceof KrillError && !error.retryable) throw error;
        log.warn(`a message waits for NATS: ${errorText(error)}`);
        await sleep(RETRY_MS, undefined, { signal });
      }
    }
  }
}
