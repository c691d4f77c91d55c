import { type RedisClient, writeEvenIfFull } from "#infra/redis";
import type { Arrival } from "./refusal.ts";

const KEY = "krill:early-stops";

/** The time tells apart the sequence numbers of a stream that was made again. */
type Place = Pick<Arrival, "sequence" | "storedMs">;

/**
 * The `/stop` commands that were taken ahead of their turn in the inbound stream. What a chat sent before one must not
 * start after it. They are kept in Redis for the next ingress, and read from memory.
 */
export class EarlyStops {
  #stops = new Map<string, Place>();

  constructor(private readonly redis: RedisClient) {}

  async load(): Promise<void> {
    const stored = Object.entries(await this.redis.hgetall(KEY)).map(([chat, place]): [string, Place] => {
      const [sequence = 0, storedMs = 0] = place.split(" ").map(Number);
      return [chat, { sequence, storedMs }];
    });
    this.#stops = new Map([...stored, ...this.#stops]);
  }

  async add(chat: string, { sequence, storedMs }: Place): Promise<void> {
    if (this.cancels(chat, { sequence, storedMs })) return;
    this.#stops.set(chat, { sequence, storedMs });
    await writeEvenIfFull(this.redis, "HSET", KEY, chat, `${sequence} ${storedMs}`);
  }

  cancels(chat: string, { sequence, storedMs }: Place): boolean {
    const stop = this.#stops.get(chat);
    return stop !== undefined && sequence < stop.sequence && storedMs <= stop.storedMs;
  }

  /** Call it when a `/stop` comes in its turn. */
  async reached(chat: string, { sequence }: Place): Promise<void> {
    if (this.#stops.get(chat)?.sequence !== sequence) return;
    this.#stops.delete(chat);
    await this.redis.hdel(KEY, chat);
  }
}
