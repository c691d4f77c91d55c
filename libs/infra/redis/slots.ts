/** A counting semaphore, first come first served. */
export class Slots {
  #free: number;
  readonly #waiters: (() => void)[] = [];

  constructor(size: number) {
    this.#free = size;
  }

  get free(): number {
    return this.#free;
  }

  get full(): boolean {
    return this.#free <= 0;
  }

  async take(): Promise<void> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiters.push(resolve));
  }

  give(): void {
    const waiter = this.#waiters.shift();
    if (waiter) waiter();
    else this.#free++;
  }

  /** Resolves when a slot is free, without keeping it. */
  async untilFree(): Promise<void> {
    await this.take();
    this.give();
  }
}
