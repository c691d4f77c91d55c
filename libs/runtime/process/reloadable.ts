import type { Settings } from "#core/config";

interface Generation<T> {
  value: T;
  users: number;
}

/** Something built from the settings. A reload builds the next, and the last closes once its users are done. */
export class Reloadable<T extends { close(): Promise<void> }> {
  readonly #build: (settings: Settings) => Promise<T>;
  #current: Generation<T>;

  private constructor(build: (settings: Settings) => Promise<T>, value: T) {
    this.#build = build;
    this.#current = { value, users: 0 };
  }

  static async open<T extends { close(): Promise<void> }>(
    settings: Settings,
    build: (settings: Settings) => Promise<T>,
  ): Promise<Reloadable<T>> {
    return new Reloadable(build, await build(settings));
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

  async reload(settings: Settings): Promise<void> {
    const value = await this.#build(settings);
    const previous = this.#current;
    this.#current = { value, users: 0 };
    if (previous.users === 0) await previous.value.close();
  }

  close(): Promise<void> {
    return this.#current.value.close();
  }
}
