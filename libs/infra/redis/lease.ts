import { randomUUID } from "node:crypto";
import type { RedisClient } from "./redis.ts";
import { defineScript, type Script } from "./scripts.ts";

/** Elects one process among many. It only spares wasted work: nothing may rely on there never being two. */
export class Lease {
  readonly #key: string;
  readonly #holder: string;
  readonly #script: Script<number>;

  constructor(redis: RedisClient, name: string, holder: string = randomUUID()) {
    this.#holder = holder;
    this.#key = `krill:lease:${name}`;
    this.#script = defineScript(redis, [new URL("lua/lease.lua", import.meta.url)]);
  }

  /** Takes or renews the lease, unless another process has it. */
  async hold(ms: number): Promise<boolean> {
    return (await this.#script([this.#key], [this.#holder, ms])) === 1;
  }

  async release(): Promise<void> {
    await this.hold(0);
  }
}
