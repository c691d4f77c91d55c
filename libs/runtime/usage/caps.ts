import { setTimeout as sleep } from "node:timers/promises";
import type { Quote } from "#agent/models";
import type { Config } from "#core/config";
import { accountOf, KrillError, personToken, type Speaker, senderId, sha256 } from "#core/protocol";
import { defineScript, type Script } from "#infra/redis";
import { isDead } from "#runtime/fleet";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { KEYS, PER_USD } from "./keys.ts";

/** An answer shorter than this is not worth its input. */
const LEAST_OUTPUT = 32;
/** A call takes this much output rather than wait for other calls to return what they do not use. */
const AMPLE_OUTPUT = 4096;
const PATIENCE_MS = 120_000;

export interface Scope {
  name: string;
  setting: "usd_per_sender_per_day" | "usd_per_account_per_day";
  usd: number;
}

/** Spending is counted for both even without a cap, so a cap set at noon knows of the morning. */
export function scopesOf({ krill: { limits } }: Config, speaker: Speaker): Scope[] {
  const account = sha256(JSON.stringify(["account", speaker.channel, accountOf(speaker)])).slice(0, 32);
  const sender = personToken(speaker.channel, senderId(speaker));
  return [
    { name: sender, setting: "usd_per_sender_per_day", usd: limits.usd_per_sender_per_day },
    { name: account, setting: "usd_per_account_per_day", usd: limits.usd_per_account_per_day },
  ];
}

type Verdict = ["granted", string] | ["held", string[]] | ["spent", number];

/** Sets a call's greatest cost aside before it is made. See reserve.lua. */
export class Caps {
  readonly #reserve: Script<Verdict>;

  constructor(private readonly runtime: Pick<Runtime, "id" | "redis" | "nudges" | "log" | "fleet">) {
    this.#reserve = defineScript(runtime.redis, [new URL("lua/reserve.lua", import.meta.url)]);
  }

  /** Returns how many output tokens are paid for. Waits while calls in flight hold the money that is left. */
  async reserve(call: string, day: string, scopes: Scope[], quote: Quote, signal: AbortSignal): Promise<number> {
    const { id, log } = this.runtime;
    const { inputUsd, usdPerOutputToken, outputTokens, shortens } = quote;
    const costOf = (tokens: number): number =>
      Math.ceil((inputUsd + usdPerOutputToken * (shortens ? Math.min(tokens, outputTokens) : outputTokens)) * PER_USD);
    const [wanted, least] = [costOf(outputTokens), costOf(LEAST_OUTPUT)];
    const held = scopes.map(({ name }) => KEYS.held(day, name));
    const caps = scopes.flatMap(({ name, usd }) => [name, Math.floor(usd * PER_USD)]);

    const deadline = performance.now() + PATIENCE_MS;
    for (let pauseMs = 20; ; pauseMs = Math.min(2 * pauseMs, 500)) {
      const isLast = performance.now() > deadline;
      const amounts = [wanted, isLast ? least : costOf(AMPLE_OUTPUT), least];
      const verdict = await retryTransient(log, "reserve the cost of a model call", () =>
        this.#reserve([KEYS.spent(day), ...held], [call, id, ...amounts, ...caps]),
      );
      if (verdict[0] === "granted") {
        const granted = Number(verdict[1]);
        return granted >= wanted ? outputTokens : Math.floor((granted / PER_USD - inputUsd) / usdPerOutputToken);
      }
      if (verdict[0] === "spent") throw usedUp(scopes[verdict[1]]);
      if (isLast) {
        const message =
          "Other model calls hold what is left of today's spending limit. Try again when they have ended.";
        throw new KrillError("spending_limit", message);
      }
      await retryTransient(log, "free dead workers' reservations", () => this.#releaseDead(verdict[1], held));
      await sleep(pauseMs * (0.5 + Math.random()), undefined, { signal }).catch(() => signal.throwIfAborted());
    }
  }

  async #releaseDead(holders: string[], keys: string[]): Promise<void> {
    const { id, redis, nudges, fleet } = this.runtime;
    for (const holder of holders.filter((holder) => holder !== id)) {
      if (!(await isDead({ redis, nudges }, holder, fleet.clock.now()))) continue;
      for (const key of keys) {
        const calls = Object.entries(await redis.hgetall(key)).filter(([, entry]) => entry.endsWith(` ${holder}`));
        if (calls.length > 0) await redis.hdel(key, ...calls.map(([call]) => call));
      }
    }
  }
}

function usedUp(scope: Scope | undefined): KrillError {
  const whose = scope?.setting === "usd_per_account_per_day" ? "this account's" : "your";
  const remedy = `It starts again at 00:00 UTC, and the operator can raise krill.limits.${scope?.setting}.`;
  return new KrillError(
    "spending_limit",
    `What is left of ${whose} daily spending limit of $${scope?.usd} does not cover this request. ${remedy}`,
  );
}
