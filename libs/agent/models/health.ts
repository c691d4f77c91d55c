import { z } from "zod";
import type { FailureKind } from "./classify.ts";
import type { Lessons } from "./lessons.ts";

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;

/** A model's run of failures. Times are epoch milliseconds. */
export const Cooldown = z.object({
  failures: z.number(),
  billingFailures: z.number(),
  /** The model is passed over until then. */
  until: z.number(),
  /** With no further failure by then the run is forgotten, and a store may drop the record. */
  expiresAt: z.number(),
});
export type Cooldown = z.infer<typeof Cooldown>;

/** What workers know about models, by `ModelEndpoint.id`. Each method is one operation on a shared store. */
export interface ModelHealth {
  cooldowns(ids: string[]): Promise<(Cooldown | undefined)[]>;
  /** `undefined` clears the record. */
  setCooldown(id: string, cooldown: Cooldown | undefined): Promise<void>;
  /** Counts one request and returns 0; or, if the last minute holds `rpm`, returns the milliseconds to wait. */
  countRequest(id: string, rpm: number): Promise<number>;
  lessons(key: string): Promise<Lessons | undefined>;
  /** A store may forget them after a day, since providers change. */
  setLessons(key: string, lessons: Lessons): Promise<void>;
}

export function isCooling(cooldown: Cooldown | undefined, now: number): boolean {
  return cooldown !== undefined && cooldown.until > now;
}

export function nextCooldown(previous: Cooldown | undefined, kind: FailureKind, now: number): Cooldown {
  const run = previous && previous.expiresAt > now ? previous : { failures: 0, billingFailures: 0 };
  const billing = kind === "billing";
  const pause = billing ? Math.min(5 * 2 ** run.billingFailures, 24) * HOUR : Math.min(5 ** run.failures, 60) * MINUTE;
  return {
    failures: run.failures + 1,
    billingFailures: run.billingFailures + Number(billing),
    until: now + pause,
    expiresAt: now + 24 * HOUR,
  };
}

/** Health as one process sees it. */
export class MemoryModelHealth implements ModelHealth {
  readonly #cooldowns = new Map<string, Cooldown | undefined>();
  readonly #requests = new Map<string, number[]>();

  readonly #lessons = new Map<string, Lessons>();

  constructor(private readonly now: () => number = Date.now) {}

  async cooldowns(ids: string[]): Promise<(Cooldown | undefined)[]> {
    return ids.map((id) => this.#cooldowns.get(id));
  }

  async setCooldown(id: string, cooldown: Cooldown | undefined): Promise<void> {
    this.#cooldowns.set(id, cooldown);
  }

  async countRequest(id: string, rpm: number): Promise<number> {
    const now = this.now();
    const recent = (this.#requests.get(id) ?? []).filter((time) => time > now - MINUTE);
    if (recent.length >= rpm) return (recent[0] ?? now) + MINUTE - now;
    this.#requests.set(id, [...recent, now]);
    return 0;
  }

  async lessons(key: string): Promise<Lessons | undefined> {
    return this.#lessons.get(key);
  }

  async setLessons(key: string, lessons: Lessons): Promise<void> {
    this.#lessons.set(key, lessons);
  }
}
