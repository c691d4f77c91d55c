import { fetchThroughProxy } from "#infra/proxy";

/** Longer than Telegram holds a poll. */
const TIMEOUT_MS = 90_000;

/** The `fetch` that each platform's library is given: through the channel's proxy, and never waiting for good. */
export function platformFetch(proxy: string): (url: string | URL, init?: object) => Promise<Response> {
  return (url, init: RequestInit = {}) => {
    // A library may bring a signal of its own making, which Node's `fetch` refuses.
    const abort = new AbortController();
    init.signal?.addEventListener("abort", () => abort.abort());
    setTimeout(() => abort.abort(new Error("the platform did not answer in time")), TIMEOUT_MS).unref();
    return fetchThroughProxy(url, { ...init, signal: abort.signal, duplex: "half" }, proxy || undefined);
  };
}
