import type { Session, Turn } from "#core/turn";

/** Remembers a value for as long as a turn is open and `key` stays the same. Outside a turn it remembers nothing. */
export class PerTurn<Value> {
  readonly #values = new WeakMap<Turn, { key: string; value: Value }>();

  get({ state: { turn } }: Session, key: string, compute: () => Value): Value {
    const known = turn && this.#values.get(turn);
    if (known?.key === key) return known.value;
    const value = compute();
    if (turn) this.#values.set(turn, { key, value });
    return value;
  }
}
