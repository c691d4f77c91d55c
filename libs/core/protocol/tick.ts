/** Runs small tasks together, at most once a period, so that they share system calls and flushes. */
export class Tick {
  readonly #tasks = new Set<() => void>();

  /** A period of 0 is one turn of the event loop. */
  constructor(private readonly periodMs: number) {}

  /** A task that is already due runs only once. */
  next(task: () => void): void {
    if (this.#tasks.size === 0 && this.periodMs === 0) setImmediate(() => this.flush());
    else if (this.#tasks.size === 0) setTimeout(() => this.flush(), this.periodMs).unref();
    this.#tasks.add(task);
  }

  flush(): void {
    const due = [...this.#tasks];
    this.#tasks.clear();
    for (const task of due) task();
  }
}
