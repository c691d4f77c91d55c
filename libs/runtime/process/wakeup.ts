/** Lets one waiter sleep until it is notified or a time passes. A notice while nobody waits is kept. */
export class Wakeup {
  #notified = false;
  #wake?: () => void;

  readonly notify = (): void => {
    this.#notified = true;
    this.#wake?.();
  };

  /** Returns whether it was notified. */
  async wait(ms: number): Promise<boolean> {
    if (!this.#notified) {
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        timer = setTimeout(resolve, Math.max(Math.round(ms), 1));
      });
      clearTimeout(timer);
    }
    const notified = this.#notified;
    this.#notified = false;
    this.#wake = undefined;
    return notified;
  }
}
