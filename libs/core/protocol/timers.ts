/** A delay that `setTimeout` can hold. It would fire a longer one at once. */
export function timerMs(ms: number): number {
  return Math.min(ms, 2 ** 31 - 1);
}
