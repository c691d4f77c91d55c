import type { Settings } from "#core/config";
import type { LiveSettings } from "./live-settings.ts";

interface Generation<T> {
  value: T;
  users: number;
}

/** Something built from the settings. A reload builds the next, and the last closes once its users are done. */
export class Reloadable<T extends { close(): Promise<void> }> {
  #current: Generation<T>;

  private constructor(value: T) {
    this.#current = { value, users: 0 };
  }

  static async open<T extends { close(): Promise<void> }>(
    settings: Pick<LiveSettings, "current" | "onReload">,
    build: (settings: Settings) => Promise<T>,
  ): Promise<Reloadable<T>> {
    const reloadable = new Reloadable(await build(settings.current));
    settings.onReload(async (next) => reloadable.#replace(await build(next)));
    return reloadable;
  }

  get current(): T {
    return this.#current.value;
  }

  async use<Result>(work: (value: T) => Promise<Result>): Promise<Result> {
    const generation = this.#current;
    generation.users++;
    try {
      return await work(generation.value);
    } finally {
      generation.users--;
      if (generation !== this.#current && generation.users === 0) await generation.value.close();
    }
  }

  async #replace(value: T): Promise<void> {
    const previous = this.#current;
    this.#current = { value, users: 0 };
    if (previous.users === 0) await previous.value.close();
  }

  close(): Promise<void> {
    return this.#current.value.close();
  }
}
