import { type RedisClient, writeEvenIfFull } from "#infra/redis";

const TURN_BLOCK = 1000;

/** Numbers that are unique in the deployment. */
export class Counters {
  readonly #redis: RedisClient;
  #next = 1;
  #last = 0;
  #refill?: Promise<void>;

  constructor(redis: RedisClient) {
    this.#redis = redis;
  }

  /** Taken a block at a time, so that a turn costs no round trip. */
  async turn(): Promise<number> {
    while (this.#next > this.#last) {
      this.#refill ??= writeEvenIfFull<number>(this.#redis, "INCRBY", "krill:counter:turn", TURN_BLOCK)
        .then((last) => {
          this.#next = last - TURN_BLOCK + 1;
          this.#last = last;
        })
        .finally(() => {
          this.#refill = undefined;
        });
      await this.#refill;
    }
    return this.#next++;
  }

  /** Rises across all processes. */
  subTurn(): Promise<number> {
    return writeEvenIfFull(this.#redis, "INCR", "krill:counter:subturn");
  }
}
