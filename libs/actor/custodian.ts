import { Cluster } from "ioredis";
import type { RedisClient } from "./redis.ts";
import { defineScript, type Script } from "./scripts.ts";
import { type Inspection, keysOf, type Outcome, type RawOutcome, toOutcome } from "./store.ts";

export interface Glance {
  actor: string;
  status: Inspection["status"];
  journal: string;
  messages: number;
  /** When it was last scheduled. */
  activeMs: number;
}

/** What an operator does to actors from outside their turns. */
export class Custodian {
  readonly #redis: RedisClient;
  readonly #glance: Script<[Glance["status"], string, number, number] | null>;
  readonly #vacate: Script<"vacated" | "busy">;
  readonly #reopen: Script<RawOutcome<"reopened" | "overtaken">>;

  constructor(redis: RedisClient) {
    this.#redis = redis;
    this.#glance = defineScript(redis, "glance");
    this.#vacate = defineScript(redis, "vacate");
    this.#reopen = defineScript(redis, "reopen");
  }

  /** The sessions that Redis holds, in no order. One may come twice. */
  async *sessions(): AsyncGenerator<Glance> {
    const [match] = keysOf("sk_v1_*");
    for (const node of this.#redis instanceof Cluster ? this.#redis.nodes("master") : [this.#redis]) {
      for await (const keys of node.scanStream({ match, count: 1000 }) as AsyncIterable<string[]>) {
        const glances = await Promise.all(keys.map((key) => this.glance(/\{(.*)\}/.exec(key)?.[1] ?? "")));
        yield* glances.filter((glance) => glance !== undefined);
      }
    }
  }

  async glance(actor: string): Promise<Glance | undefined> {
    const result = await this.#glance(keysOf(actor), []);
    if (!result) return undefined;
    const [status, journal, messages, activeMs] = result;
    return { actor, status, journal, messages, activeMs };
  }

  vacate(actor: string, hold: { epoch: string; queue: string; journal: string }): Promise<"vacated" | "busy"> {
    return this.#vacate(keysOf(actor), [hold.epoch, hold.queue, hold.journal]);
  }

  async reopen(actor: string, epoch: string): Promise<Outcome<"reopened" | "overtaken">> {
    return toOutcome(await this.#reopen(keysOf(actor), [epoch]));
  }
}
