// What every HTTP protocol shares: Node's `fetch` under a deadline and through a proxy, and failures in one form.
// Each client library words errors its own way and drops parts of them, so they are read here, before it sees them.
import { setFlagsFromString } from "node:v8";
import type { Dispatcher } from "undici";
import { errorCode, errorText, parseJson, remembered, timerMs } from "#core/protocol";
import { dispatcherFor, proxyFor } from "#infra/proxy";
import { AttemptError, failureOf, retryAfterMs } from "./failure.ts";
import { joinPieces } from "./join-pieces.ts";
import type { Attempt } from "./types.ts";

// `fetch` parses HTTP in WebAssembly. Optimising that takes V8 30 MB, a quarter of a worker, for no gain that shows.
setFlagsFromString("--liftoff-only");

const MAX_REPLY_BYTES = 64 * 1024 * 1024;
const MAX_REDIRECTS = 5;
/** How long keep-alives alone can hold a call open. */
const KEEP_ALIVE_SEC = 600;

const joining = remembered((dispatcher: Dispatcher) => dispatcher.compose(joinPieces));

export interface Exchange {
  /** For the client library. Its responses must be read through `read` or `watch`. */
  fetch: typeof fetch;
  /** Hands each piece of a body to `take`, until that returns true or the body ends. */
  read(response: Response, take: (bytes: Uint8Array) => boolean): Promise<void>;
  /** For a library that reads the body itself. It costs a second stream. */
  watch(response: Response): Response;
  /** Says that more than a keep-alive has arrived. */
  progress(): void;
}

/** `request_timeout` limits each silence, and not the whole reply. */
export async function exchange<T>(
  { endpoint, signal }: Pick<Attempt, "endpoint" | "signal">,
  run: (exchange: Exchange) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  const deadline = (sec: number): NodeJS.Timeout =>
    setTimeout(
      () => controller.abort(new AttemptError("timeout", `timed out after ${sec} s without an answer`)),
      timerMs(sec * 1000),
    );
  const silence = deadline(endpoint.requestTimeoutSec);
  const standstill = deadline(Math.max(endpoint.requestTimeoutSec, KEEP_ALIVE_SEC));
  signal.addEventListener("abort", abort);

  let size = 0;
  let bodyEnded = false;
  const count = (bytes: Uint8Array): Uint8Array => {
    silence.refresh();
    size += bytes.length;
    if (size <= MAX_REPLY_BYTES) return bytes;
    controller.abort(new AttemptError("server_error", "the reply is larger than 64 MB"));
    throw controller.signal.reason;
  };
  const read: Exchange["read"] = async ({ body }, take) => {
    const reader = body?.getReader();
    let piece = await reader?.read();
    while (piece?.value && !take(count(piece.value))) piece = await reader?.read();
    // A body that ends by itself needs no abort, which is costly.
    reader?.read().then(
      ({ done }) => {
        bodyEnded = done;
      },
      () => {},
    );
  };
  const watch: Exchange["watch"] = (response) => {
    const counter = new TransformStream({ transform: (bytes, stream) => stream.enqueue(count(bytes)) });
    return new Response(response.body?.pipeThrough(counter), response);
  };
  const watchedFetch: typeof fetch = async (url, init) => {
    try {
      const body = typeof init?.body === "string" ? wellFormedJson(init.body) : init?.body;
      return await send(new URL(String(url)), { ...init, body, signal: controller.signal }, endpoint);
    } catch (error) {
      controller.abort(asAttemptError(error));
      throw error;
    }
  };

  try {
    // The `openai` client looks for `Response` on its fetch before it uploads a form.
    const result = await run({
      fetch: Object.assign(watchedFetch, { Response }),
      read,
      watch,
      progress: () => standstill.refresh(),
    });
    // The end of the body normally follows the end mark at once, and frees the socket for the next call.
    setTimeout(() => bodyEnded || abort(), 1000).unref();
    return result;
  } catch (error) {
    controller.abort(asAttemptError(error));
    signal.throwIfAborted();
    throw controller.signal.reason;
  } finally {
    clearTimeout(silence);
    clearTimeout(standstill);
    signal.removeEventListener("abort", abort);
  }
}

/** Providers refuse half a character. `JSON.stringify` writes those, and no others, as escapes from `\ud800` up. */
function wellFormedJson(json: string): string {
  return json.includes("\\ud")
    ? json.replace(/\\(?:ud[89a-f]..|.)/g, (code) => (code.length > 2 ? "\ufffd" : code))
    : json;
}

function proxyOf(url: URL, own: string | undefined): URL | undefined {
  try {
    return proxyFor(url, own);
  } catch (error) {
    throw new AttemptError("proxy", errorText(error));
  }
}

/** Follows redirects itself: `fetch` would turn the POST into a GET, and take keys in custom headers to any host. */
async function send(address: URL, init: RequestInit, endpoint: Attempt["endpoint"]): Promise<Response> {
  let headers = new Headers(init.headers);
  if (address.username && !headers.has("authorization")) {
    const login = decodeURIComponent(`${address.username}:${address.password}`);
    headers.set("authorization", `Basic ${Buffer.from(login).toString("base64")}`);
  }
  for (let url = address, redirects = 0; ; redirects++) {
    url.username = url.password = "";
    const proxy = proxyOf(url, endpoint.proxy);
    const dispatcher = joining(await dispatcherFor(proxy));
    const response = await post(
      url,
      { ...init, headers, dispatcher, redirect: "manual" } as unknown as RequestInit,
      proxy,
    );
    if (response.ok) return response;

    const text = await response.text();
    const location = response.headers.get("location");
    if (!location || response.status > 308 || redirects === MAX_REDIRECTS) {
      const json = parseJson(text);
      // On a plain http:// request the proxy answers in the server's place.
      if (proxy && url.protocol === "http:" && json === undefined && [403, 407].includes(response.status)) {
        throw new AttemptError("proxy", `the proxy ${proxy.host} refused the request with status ${response.status}`);
      }
      const sent = typeof init.body === "string" ? init.body : undefined;
      throw failureOf(response.status, json ?? text, { sent, retryAfterMs: retryAfterMs(response.headers, text) });
    }
    const next = new URL(location, url);
    const upgraded = next.hostname === url.hostname && url.protocol === "http:" && next.protocol === "https:";
    if (next.origin !== url.origin && !upgraded) {
      headers = new Headers(
        [...headers].filter(([name]) => /^(accept|content-|user-agent|anthropic-version)/.test(name)),
      );
    }
    url = next;
  }
}

async function post(url: URL, init: RequestInit, proxy: URL | undefined, isSecondTry = false): Promise<Response> {
  const sentAt = performance.now();
  try {
    return await fetch(url, init);
  } catch (error) {
    const cause = rootCause(error);
    // A kept socket that the server had already closed fails within a round trip. That is no fault of the model's.
    const wasClosed =
      /^(UND_ERR_SOCKET|ECONNRESET|EPIPE)$/.test(errorCode(cause) ?? "") && performance.now() - sentAt < 1000;
    if (wasClosed && !isSecondTry) return post(url, init, proxy, true);
    if (!proxy || init.signal?.aborted) throw error;
    // `fetch` reports a 407 as an error with no words at all.
    const said = errorText(cause) || "Proxy response (407)";
    const status = /Proxy response \((\d+)\)|^Proxy Authentication Required \((\d+)\)/.exec(said)?.slice(1).join("");
    if (status?.startsWith("4"))
      throw new AttemptError("proxy", `the proxy ${proxy.host} refused the request with status ${status}`);
    throw new AttemptError("network", `the connection through the proxy ${proxy.host} failed (${said})`);
  }
}

function rootCause(error: unknown): unknown {
  return error instanceof Error && !(error instanceof AttemptError) && error.cause ? rootCause(error.cause) : error;
}

function asAttemptError(error: unknown): AttemptError {
  const cause = rootCause(error);
  if (cause instanceof AttemptError) return cause;
  // With no deeper cause it is ours or the config's, such as a header with a line break; trying again cannot help.
  if (cause === error && !errorCode(error))
    return new AttemptError("other", `the request could not be built (${errorText(error)})`);
  return new AttemptError("network", `the connection failed (${errorText(cause)})`);
}
