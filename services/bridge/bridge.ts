// One channel's bridge. Of all its replicas, the one with the lease holds the connection and posts the answers.
import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Client, Subscription } from "#client";
import type { ChannelConfig, Config } from "#core/config";
import { errorText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { ChannelInbox } from "./inbox.ts";
import type { Platform } from "./platform.ts";
import { Poster } from "./poster.ts";

const LEASE = "bridge";
/** How many messages are posted at once, so that a chat that must wait does not hold up the others. */
const POSTERS = 8;
const MAX_RETRY_MS = 60_000;

const PLATFORMS: Record<ChannelConfig["type"], (settings: ChannelConfig["settings"]) => Promise<Platform>> = {
  telegram: async (settings) => (await import("./telegram.ts")).telegram(settings),
  slack: async (settings) => (await import("./slack.ts")).slack(settings),
  discord: async (settings) => (await import("./discord.ts")).discord(settings),
};

const pause = (ms: number, signal: AbortSignal): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {});

export class Bridge {
  /** Whether the last attempt to connect failed. */
  isFailing = false;

  constructor(
    readonly channel: ChannelConfig,
    private readonly config: Config,
    private readonly krill: Client,
    private readonly log: Logger,
  ) {}

  /** Resolves after `stopping` fires, once the posts in hand are done and the lease is given up. */
  async run(stopping: AbortSignal): Promise<void> {
    const { krill, log } = this;
    const platform = await PLATFORMS[this.channel.type](this.channel.settings);
    const holder = randomUUID();
    const ttlMs = Math.max(Math.round(this.config.krill.lock_sec * 1000), 1000);
    let term: { end: AbortController; done: Promise<void> } | undefined;
    const resign = async (): Promise<void> => {
      term?.end.abort();
      await term?.done;
      [term, this.isFailing] = [undefined, false];
    };

    while (!stopping.aborted) {
      // Without an answer nothing changes. NATS may still take messages, and two holders only send repeats.
      const held = await krill.lease(LEASE, holder, ttlMs).catch((error) => {
        log.debug({ cause: errorText(error) }, "the lease could not be asked for");
      });
      if (held && !term) {
        const end = new AbortController();
        setMaxListeners(0, end.signal);
        term = { end, done: this.#serve(platform, end.signal) };
      } else if (held === false && term) {
        log.warn("another replica has taken the connection");
        await resign();
      }
      await pause(held === undefined ? 500 : ttlMs / 3, stopping);
    }
    await resign();
    await krill.lease(LEASE, holder, 0).catch(() => {});
  }

  async #serve(platform: Platform, signal: AbortSignal): Promise<void> {
    const { channel, config, krill, log } = this;
    const poster = new Poster(platform, krill, channel.placeholder, log, signal);
    const { receive, press } = new ChannelInbox({ channel, config, krill, platform, poster, log, signal });
    const onError = (error: unknown): void => log.warn(`a post will be tried again: ${errorText(error)}`);
    const subscriptions: Subscription[] = [];
    let failures = 0;
    const connected = (): void => {
      [failures, this.isFailing] = [0, false];
      log.info("connected");
    };

    while (!signal.aborted) {
      try {
        // First, since a channel's first subscription starts from now.
        while (subscriptions.length < POSTERS) {
          subscriptions.push(await krill.subscribe((message) => poster.show(message), { onError }));
        }
        await platform.listen({ connected, receive, press }, signal);
      } catch (error) {
        if (signal.aborted) break;
        this.isFailing = true;
        log.error(`${channel.name} is not connected: ${errorText(error)}. Check its tokens, base_url and proxy.`);
        await pause(platform.retryAfterMs?.(error) ?? Math.min(500 * 2 ** failures++, MAX_RETRY_MS), signal);
      }
    }
    await Promise.all(subscriptions.map((subscription) => subscription.close()));
  }
}
