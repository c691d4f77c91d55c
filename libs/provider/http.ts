// The part of `fetch` that the OpenAI client uses, on node:http. The built-in one spends more CPU on web streams
// than the rest of a model call takes.
import http, { type IncomingHttpHeaders } from "node:http";
import https from "node:https";
import { pipeline, type Readable } from "node:stream";
import { urlToHttpOptions } from "node:url";
import { createUnzip } from "node:zlib";
import type { Dispatcher } from "undici";
import { errorCode } from "#protocol";
import { Failure } from "./failure.ts";

const MAX_REPLY_CHARS = 64 * 1024 * 1024;
const MAX_REDIRECTS = 5;

// `timeout` only retires idle sockets here, before the load balancers in between forget them.
const pooling = { keepAlive: true, timeout: 30_000 };
const httpAgent = new http.Agent(pooling);
const httpsAgent = new https.Agent(pooling);
const proxyAgents = new Map<string | undefined, Dispatcher>();

interface Outgoing {
  headers: Record<string, string>;
  body: Buffer;
  signal: AbortSignal;
}

interface Incoming {
  statusCode: number;
  headers: IncomingHttpHeaders;
  body: Readable;
}

export class LeanResponse {
  readonly status: number;
  readonly ok: boolean;
  readonly headers: Map<string, unknown>;
  readonly #body: Readable;

  constructor({ statusCode, headers, body }: Incoming) {
    this.status = statusCode;
    this.ok = statusCode >= 200 && statusCode < 300;
    this.headers = new Map(Object.entries(headers));
    // A failure destroys the last stream of the pipeline, which is where `read` hears of it.
    this.#body = /gzip|deflate/.test(headers["content-encoding"] ?? "")
      ? pipeline(body, createUnzip(), () => {})
      : body;
  }

  /** Resolves at the end of the body, or as soon as `onText` returns true. */
  read(onText: (text: string) => boolean): Promise<void> {
    const body = this.#body;
    return new Promise((resolve, reject) => {
      let size = 0;
      const onData = (text: string): void => {
        try {
          size += text.length;
          if (size > MAX_REPLY_CHARS) throw new Failure("server_error", "the reply is larger than 64 MB");
          if (!onText(text)) return;
          resolve();
          // The end normally follows at once and frees the socket for the next call.
          const giveUp = setTimeout(() => body.destroy(), 1000).unref();
          body.off("data", onData).once("close", () => clearTimeout(giveUp));
        } catch (error) {
          reject(error);
          body.off("data", onData).destroy();
        }
      };
      if (body.destroyed) reject(body.errored ?? new Failure("network", "the connection closed during the reply"));
      body.setEncoding("utf8").on("data", onData).on("end", resolve).on("error", reject);
    });
  }

  async text(): Promise<string> {
    let whole = "";
    await this.read((text) => {
      whole += text;
      return false;
    });
    return whole;
  }
}

export function leanFetch(proxy: string | undefined): typeof fetch {
  async function post(address: string, init: RequestInit): Promise<LeanResponse> {
    const outgoing = await encode(init);
    let url = new URL(address);
    for (let redirects = 0; ; redirects++) {
      const reply = await (proxy || usesEnvProxy(url) ? sendByProxy(url, outgoing, proxy) : send(url, outgoing));
      const { location } = reply.headers;
      if (!location || reply.statusCode < 301 || reply.statusCode > 308 || redirects === MAX_REDIRECTS) {
        return new LeanResponse(reply);
      }
      reply.body.on("error", () => {}).resume();
      const next = new URL(location, url);
      const upgraded = next.hostname === url.hostname && url.protocol === "http:" && next.protocol === "https:";
      if (next.origin !== url.origin && !upgraded) outgoing.headers = withoutCredentials(outgoing.headers);
      url = next;
    }
  }
  // The client looks for `Response` on its fetch before it uploads a form.
  return Object.assign(post, { Response }) as unknown as typeof fetch;
}

async function encode({ headers: given, body, signal }: RequestInit): Promise<Outgoing> {
  const headers = { "accept-encoding": "gzip", ...Object.fromEntries(given as Headers) };
  if (typeof body === "string") return { headers, body: Buffer.from(body), signal: signal as AbortSignal };
  const form = new Response(body);
  return {
    headers: { ...headers, ...Object.fromEntries(form.headers) },
    body: Buffer.from(await form.arrayBuffer()),
    signal: signal as AbortSignal,
  };
}

/** Any custom header may hold a key, so another origin gets only those known to be harmless. */
function withoutCredentials(headers: Record<string, string>): Record<string, string> {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => /^(accept|content-|user-agent)/.test(name)));
}

function send(url: URL, outgoing: Outgoing, pooled = true): Promise<Incoming> {
  const [client, agent] = url.protocol === "https:" ? [https, httpsAgent] : [http, httpAgent];
  const { headers, body, signal } = outgoing;
  // node:http copies its options several times, and given the URL itself it would copy every part of it.
  const { hostname, port, path, auth } = urlToHttpOptions(url);
  const options = { hostname, port, path, auth, method: "POST", headers, signal, agent: pooled && agent };
  return new Promise((resolve, reject) => {
    let answered = false;
    const request = client.request(options, (response) => {
      answered = true;
      resolve({ statusCode: response.statusCode ?? 0, headers: response.headers, body: response });
    });
    const sentAt = performance.now();
    request.on("error", (error) => {
      // A kept socket that the server had already closed fails within a round trip. That is no fault of the model's.
      const reset = request.reusedSocket && !answered && /^(ECONNRESET|EPIPE)$/.test(errorCode(error) ?? "");
      if (reset && performance.now() - sentAt < 1000) resolve(send(url, outgoing, false));
      else reject(error);
    });
    request.end(body);
  });
}

const { HTTPS_PROXY, https_proxy, HTTP_PROXY, http_proxy } = process.env;
const envHasProxy = Boolean(HTTPS_PROXY || https_proxy || HTTP_PROXY || http_proxy);

function usesEnvProxy({ hostname }: URL): boolean {
  return envHasProxy && !/^(localhost|127\.[\d.]+|\[::1\])$/.test(hostname);
}

async function sendByProxy(url: URL, outgoing: Outgoing, proxy: string | undefined): Promise<Incoming> {
  const { EnvHttpProxyAgent, ProxyAgent, request } = await import("undici");
  const dispatcher = proxyAgents.get(proxy) ?? (proxy ? new ProxyAgent(proxy) : new EnvHttpProxyAgent());
  proxyAgents.set(proxy, dispatcher);
  return request(url, { ...outgoing, method: "POST", dispatcher, headersTimeout: 0, bodyTimeout: 0 });
}
