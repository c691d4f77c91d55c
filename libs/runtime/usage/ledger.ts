import { randomUUID } from "node:crypto";
import type { Charge, Meter, Payer, Quote } from "#agent/models";
import { accountOf, senderId, USAGE_DAYS, type Usage, type UsageRecord } from "#core/protocol";
import { defineScript, type Script } from "#infra/redis";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { Caps, scopesOf } from "./caps.ts";
import { DAY_MS, KEYS, PER_USD, utcDay } from "./keys.ts";
import { UsagePublisher } from "./publisher.ts";
import { countsOf, rowName } from "./totals.ts";

/**
 * Holds each model call to the caps, and books it. Unless a cap counts on it, the turn does not wait for the booking. That
 * is sent ahead of the commit which uses the answer, and on a single Redis the two share one sync.
 */
export class Ledger implements Meter {
  readonly #caps: Caps;
  readonly #settle: Script<void>;
  readonly #publisher: UsagePublisher;
  readonly #bookings = new Set<Promise<void>>();

  constructor(
    private readonly runtime: Pick<Runtime, "id" | "redis" | "bus" | "nudges" | "log" | "settings" | "fleet">,
  ) {
    this.#caps = new Caps(runtime);
    this.#publisher = new UsagePublisher(runtime);
    this.#settle = defineScript(runtime.redis, [new URL("lua/settle.lua", import.meta.url)]);
  }

  async open(
    { context, sessionKey, purpose }: Payer,
    model: string,
    quote: () => Promise<Quote>,
    signal: AbortSignal,
  ): Promise<Charge> {
    const { log, settings } = this.runtime;
    const { channel } = context;
    const [id, started] = [randomUUID(), Date.now()];
    const day = utcDay(started);
    const scopes = scopesOf(settings.current.config, context);
    const capped = scopes.filter(({ usd }) => usd > 0);

    const settle = async (usage: Usage, estimated_usd?: number): Promise<void> => {
      const record: UsageRecord = {
        id,
        time: new Date(started).toISOString(),
        channel,
        session_key: sessionKey,
        sender_id: senderId(context),
        account: accountOf(context),
        model,
        purpose,
        ...usage,
        estimated_usd,
      };
      const spent = Math.round((usage.cost_usd ?? estimated_usd ?? 0) * PER_USD);
      const keys = [KEYS.unpublished, KEYS.totals(day, channel), KEYS.spent(day), KEYS.channels];
      const totals = [rowName(record), JSON.stringify(countsOf(record)), spent, (USAGE_DAYS * DAY_MS) / 1000];
      const booking: Promise<void> = retryTransient(log, "book a model call", () =>
        this.#settle(
          [...keys, ...capped.map(({ name }) => KEYS.held(day, name))],
          [id, JSON.stringify(record), channel, ...totals, ...scopes.map(({ name }) => name)],
        ),
      )
        .then(
          () => this.#publisher.add(record),
          (err: unknown) => log.error({ err, record }, "a model call could not be booked"),
        )
        .finally(() => this.#bookings.delete(booking));
      this.#bookings.add(booking);
      if (capped.length > 0) await booking;
    };

    if (capped.length === 0) return { settle };
    return { settle, outputLimit: await this.#caps.reserve(id, day, capped, await quote(), signal) };
  }

  async close(): Promise<void> {
    const { bus, redis } = this.runtime;
    if (redis.status !== "ready") return;
    await Promise.all(this.#bookings);
    if (bus.connected) await this.#publisher.flush();
  }
}
