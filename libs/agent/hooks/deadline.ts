import { errorCode, KrillError, timerMs } from "#core/protocol";

/** Stops waiting after `ms`, whether or not `work` heeds its signal. */
export async function withDeadline<T>(ms: number, work: (signal: AbortSignal) => T | Promise<T>): Promise<T> {
  const controller = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<never>((_, reject) => {
    const expire = (): void => {
      const error = new KrillError("hook_timeout", `no answer within ${ms} ms`);
      reject(error);
      controller.abort(error);
    };
    timer = setTimeout(expire, timerMs(ms));
  });
  try {
    return await Promise.race([work(controller.signal), expiry]);
  } finally {
    clearTimeout(timer);
  }
}

export function isTimeout(error: unknown): boolean {
  return errorCode(error) === "hook_timeout";
}
