/** The event loop turns after this many tasks, so that a reply from Redis does not wait behind hundreds. */
const AT_ONCE = 4;

/** Runs small tasks together, at most once a period, so that they share system calls and flushes. */
export class Tick {
  readonly #tasks = new Set<() => void>();
  #planned = false;

  /** A period counts from the last task of the one before, so it stretches in a busy process. */
  constructor(private readonly periodMs: number) {}

  /** A task that is already due runs only once. */
  next(task: () => void): void {
    this.#tasks.add(task);
    if (!this.#planned) this.#plan();
  }

  /** Runs all that is due, now. */
  flush(): void {
    this.#run([...this.#tasks]);
  }

  #plan(): void {
    this.#planned = this.#tasks.size > 0;
    if (this.#planned) setTimeout(() => this.#runInParts([...this.#tasks]), this.periodMs).unref();
  }

  #runInParts(due: (() => void)[]): void {
    this.#run(due.splice(0, AT_ONCE));
    if (due.length > 0) setImmediate(() => this.#runInParts(due));
    else this.#plan();
  }

  #run(due: (() => void)[]): void {
    for (const task of due) if (this.#tasks.delete(task)) task();
  }
}
