/** A delay that `setTimeout` can hold. It would fire a longer one at once. */
export function timerMs(ms: number): number {
  return Math.min(ms, 2 ** 31 - 1);
}

/** A timer may fire this much early by the wall clock. */
const EARLY_MS = 5;

/** The time until the wall clock next shows a multiple of `periodMs`. */
export function untilNext(periodMs: number): number {
  return periodMs + EARLY_MS - ((Date.now() + EARLY_MS) % periodMs);
}

/**
 * Repeats a task on multiples of its period, and returns the function that stops it. Waking is most of what an idle
 * process and its Redis spend, and tasks that are in step wake them once.
 */
export function every(periodMs: number, task: () => unknown): () => void {
  const run = (): void => {
    timer = setTimeout(run, untilNext(periodMs)).unref();
    task();
  };
  let timer = setTimeout(run, untilNext(periodMs)).unref();
  return () => clearTimeout(timer);
}
