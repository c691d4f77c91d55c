import { timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Env } from "#core/config";
import { errorCode, errorText, KrillError, sha256 } from "#core/protocol";
import { enableMetrics, type Levels, type Logger, renderMetrics } from "#infra/telemetry";
import { readTokenSettings, type TokenSettings } from "./token-settings.ts";

export function isLoopback(host: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|\[?::1\]?)$/i.test(host);
}

export function bearerOf({ headers }: IncomingMessage): string {
  return /^Bearer\s+(.+)$/i.exec(headers.authorization ?? "")?.[1] ?? "";
}

function sendJson(response: ServerResponse, status: number, body: object): void {
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
}

/** A service's HTTP port. It answers the probes from the first moment, while the service still waits for its brokers. */
export class HttpPort {
  readonly host: string;
  readonly token: string | undefined;
  readonly userTokens: TokenSettings | undefined;
  /** What keeps the service from being ready; empty if nothing does. */
  obstacles: () => string[] = () => ["starting"];
  /** Takes every request but the probes and the scrapes. */
  handler: RequestListener = (_request, response) =>
    sendJson(response, 404, { code: "not_found", message: "This service answers /healthz, /readyz and /metrics." });
  readonly #server: Server = createServer((request, response) => this.#route(request, response));
  #measure = async (): Promise<Levels> => ({ active: 0 });

  private constructor(env: Env) {
    this.host = env.KRILL_HTTP_HOST?.trim() || "127.0.0.1";
    this.token = env.KRILL_API_TOKEN?.trim() || undefined;
    this.userTokens = readTokenSettings(env);
  }

  /** Undefined if neither KRILL_HTTP_PORT nor the service names a port. */
  static async open(env: Env, defaultPort: number | undefined, log: Logger): Promise<HttpPort | undefined> {
    const named = env.KRILL_HTTP_PORT?.trim() || undefined;
    const port = named === undefined ? defaultPort : Number(named);
    if (port === undefined) return undefined;
    if (!Number.isInteger(port) || port < 0 || port > 65_535) {
      throw new KrillError("invalid_config", `KRILL_HTTP_PORT is "${named}". Give a number from 0 to 65535.`);
    }
    const http = new HttpPort(env);
    if (!isLoopback(http.host) && !http.needsToken) {
      throw new KrillError(
        "token_required",
        `KRILL_HTTP_HOST is ${http.host}, which others can reach. Set KRILL_API_TOKEN.`,
      );
    }

    try {
      await http.#listen(port).catch((error) => {
        // Several replicas may share a machine, and only one can have the default.
        if (named !== undefined || errorCode(error) !== "EADDRINUSE") throw error;
        log.warn({ port }, "the default HTTP port is taken, so a free one is used");
        return http.#listen(0);
      });
    } catch (error) {
      throw new KrillError("http_unavailable", `${errorText(error)}. Change KRILL_HTTP_HOST or KRILL_HTTP_PORT.`);
    }
    return http;
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  get url(): string {
    return `http://${this.host.includes(":") ? `[${this.host}]` : this.host}:${this.port}`;
  }

  /** Where end users call, a request without a token is never the operator's, even on loopback: a proxy may be in front. */
  get needsToken(): boolean {
    return this.token !== undefined || this.userTokens !== undefined;
  }

  /** Whether a request is the operator's. */
  authorizes(request: IncomingMessage): boolean {
    if (!this.token) return !this.needsToken;
    return timingSafeEqual(Buffer.from(sha256(bearerOf(request))), Buffer.from(sha256(this.token)));
  }

  serveMetrics(measure: () => Promise<Levels>): void {
    enableMetrics();
    this.#measure = measure;
  }

  close(): void {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  async #listen(port: number): Promise<void> {
    await once(this.#server.listen(port, this.host), "listening");
  }

  async #sendMetrics(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (!this.authorizes(request)) {
      return sendJson(response, 401, {
        code: "unauthorized",
        message: "Scrape with KRILL_API_TOKEN as the bearer token.",
      });
    }
    const { contentType, text } = await renderMetrics(await this.#measure());
    response.writeHead(200, { "content-type": contentType }).end(text);
  }

  #route(request: IncomingMessage, response: ServerResponse): void {
    const path = request.url?.split("?")[0];
    if (path === "/healthz") return sendJson(response, 200, { status: "ok" });
    if (path === "/metrics") return void this.#sendMetrics(request, response).catch(() => response.destroy());
    if (path !== "/readyz") return this.handler(request, response);
    const waiting_for = this.obstacles();
    sendJson(
      response,
      waiting_for.length > 0 ? 503 : 200,
      waiting_for.length > 0 ? { status: "not_ready", waiting_for } : { status: "ready" },
    );
  }
}
