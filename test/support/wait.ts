import { setTimeout as sleep } from "node:timers/promises";

/** Resolves with the first truthy value of `probe`. The time limit only turns a hang into a message. */
export async function until<T>(
  what: string,
  probe: () => T | Promise<T>,
  limitMs = Number(process.env.WAIT_MS ?? 45_000),
): Promise<NonNullable<T>> {
  for (const deadline = Date.now() + limitMs; Date.now() < deadline; await sleep(10)) {
    const value = await probe();
    if (value) return value;
  }
  throw new Error(`Gave up waiting for ${what}`);
}

/** Holds whoever awaits `pass()` until `open()`. `reached` resolves when the first arrives. */
export function gate() {
  let open = () => {};
  let arrive = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  const reached = new Promise<void>((resolve) => {
    arrive = resolve;
  });
  return {
    open,
    reached,
    pass() {
      arrive();
      return opened;
    },
  };
}
