import type { Session, Turn } from "#core/turn";

/** Remembers a value for as long as a turn is open and its request and `key` stay the same. Outside a turn it remembers nothing. */
export class PerTurn<Value> {
  readonly #values = new WeakMap<Turn, { key: string; request: unknown; value: Value }>();

  get({ state: { turn, origin } }: Session, key: string, compute: () => Value): Value {
    const known = turn && this.#values.get(turn);
    if (known?.key === key && known.request === origin?.request) return known.value;
    const value = compute();
    if (turn) this.#values.set(turn, { key, request: origin?.request, value });
    return value;
  }
}
