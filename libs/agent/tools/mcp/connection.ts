import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import {
  type CallToolResult,
  CallToolResultSchema,
  ErrorCode,
  ListToolsResultSchema,
  McpError,
  type Tool as RemoteTool,
  ToolListChangedNotificationSchema,
} from "@modelcontextprotocol/sdk/types.js";
import { errorText, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import type { ServerTransport } from "./transport.ts";

const MAX_TOOL_PAGES = 100;
const LONGEST_BACKOFF_MS = 30_000;
/** A connection that lasted this long was no crash loop, and the back-off starts over. */
const STABLE_MS = 60_000;

export interface Timing {
  connectMs: number;
  /** Silence allowed during a call; each progress report starts it over. */
  callMs: number;
  pingMs: number;
  firstBackoffMs: number;
}

const TIMING: Timing = { connectMs: 60_000, callMs: 60_000, pingMs: 5000, firstBackoffMs: 500 };

interface Link {
  client: Client;
  transport: ServerTransport;
  since: number;
}

/** One MCP server, kept connected for as long as the executor runs. */
export class McpConnection {
  /** As last listed. They stay on offer while the server restarts, so that a turn's tools do not come and go. */
  tools: RemoteTool[] = [];
  status: "connecting" | "connected" | "failed" = "connecting";
  error: string | undefined;
  readonly #pinging = new WeakSet<Link>();
  #link: Link | undefined;
  #connecting: Promise<void> | undefined;
  #failures = 0;
  #retry: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    readonly name: string,
    private readonly openTransport: () => Promise<ServerTransport>,
    private readonly log: Logger,
    private readonly onChange: () => void,
    private readonly timing = TIMING,
  ) {}

  /** Never rejects: a failure shows in `status`, and is tried again. */
  connect(): Promise<void> {
    if (this.status === "connected" || this.#closed) return Promise.resolve();
    clearTimeout(this.#retry);
    this.#connecting ??= this.#establish().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  async call(
    tool: string,
    args: Record<string, unknown>,
    signal: AbortSignal,
    mayResend = true,
  ): Promise<CallToolResult> {
    await this.connect();
    const link = this.#link;
    if (!link) throw this.#failure(`is not connected: ${this.error}`);
    try {
      const options = { signal, timeout: this.timing.callMs, resetTimeoutOnProgress: true, onprogress: () => {} };
      const request = { method: "tools/call", params: { name: tool, arguments: args } };
      return await link.client.request(request, CallToolResultSchema, options);
    } catch (error) {
      signal.throwIfAborted();
      if (isTimeout(error)) {
        await this.#checkAlive(link);
        throw this.#failure(`timed out after ${this.timing.callMs / 1000}s; the call may still have had its effect`);
      }
      if (!isBrokenLink(error)) throw this.#failure(`refused the call: ${errorText(error)}`);
      const why = link.transport.farewell ?? describe(error);
      this.#drop(link, why);
      if (mayResend && isForgottenSession(error)) return this.call(tool, args, signal, false);
      throw this.#failure(`was lost during the call, whose outcome is unknown: ${why}`);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#retry);
    await this.#link?.client.close();
    await this.#connecting;
  }

  async #establish(): Promise<void> {
    const client = new Client({ name: "krill", version: "1" });
    let link: Link | undefined;
    try {
      const transport = await this.openTransport();
      if (this.#closed) return;
      const opened = { client, transport, since: Date.now() };
      this.#link = link = opened;
      client.onclose = () => this.#drop(opened, transport.farewell ?? "the connection closed");
      client.onerror = () => void this.#checkAlive(opened);
      client.setNotificationHandler(ToolListChangedNotificationSchema, () => this.#list(client).then(this.onChange));
      await client.connect(transport, { timeout: this.timing.connectMs });
      await this.#list(client);
      if (this.#link !== link) return;
      [this.status, this.error] = ["connected", undefined];
      this.log.info({ tools: this.tools.length }, "MCP server connected");
      this.onChange();
    } catch (error) {
      if (link) this.#drop(link, link.transport.farewell ?? describe(error));
      else this.#retryLater(describe(error));
    }
  }

  async #list(client: Client): Promise<void> {
    const tools: RemoteTool[] = [];
    let cursor: string | undefined;
    for (let pages = 0; client.getServerCapabilities()?.tools && pages < MAX_TOOL_PAGES; pages++) {
      const request = { method: "tools/list", params: { cursor } };
      const page = await client.request(request, ListToolsResultSchema, { timeout: this.timing.connectMs });
      tools.push(...page.tools);
      cursor = page.nextCursor;
      if (!cursor) break;
    }
    this.tools = [...new Map(tools.map((tool) => [tool.name, tool])).values()];
  }

  /** Tells a slow tool from a stuck or vanished server: only the latter fails to answer a ping. */
  async #checkAlive(link: Link): Promise<void> {
    if (this.status !== "connected" || this.#pinging.has(link)) return;
    this.#pinging.add(link);
    await link.client.ping({ timeout: this.timing.pingMs }).catch((error: unknown) => {
      if (isTimeout(error) || isBrokenLink(error)) this.#drop(link, "it stopped answering");
    });
    this.#pinging.delete(link);
  }

  #drop(link: Link, why: string): void {
    if (this.#link !== link || this.#closed) return;
    this.#link = undefined;
    link.client.close().catch(() => {});
    if (this.status === "connected" && Date.now() - link.since > STABLE_MS) this.#failures = 0;
    this.#retryLater(why);
  }

  #retryLater(error: string): void {
    if (this.#closed) return;
    const changed = this.error !== error;
    [this.status, this.error] = ["failed", error];
    const retryInMs = Math.min(this.timing.firstBackoffMs * 2 ** this.#failures++, LONGEST_BACKOFF_MS);
    this.#retry = setTimeout(() => Promise.resolve(this.#connecting).then(() => this.connect()), retryInMs).unref();
    this.log.warn({ error, retryInMs }, "MCP server is unavailable");
    if (changed) this.onChange();
  }

  #failure(what: string): KrillError {
    return new KrillError("mcp_error", `MCP server "${this.name}" ${what}`);
  }
}

function isTimeout(error: unknown): boolean {
  return error instanceof McpError && error.code === ErrorCode.RequestTimeout;
}

/** Servers use the code of a closed connection for errors of their own, so the words count too. */
function isBrokenLink(error: unknown): boolean {
  if (error instanceof McpError)
    return error.code === ErrorCode.ConnectionClosed && /connection closed/i.test(error.message);
  return !("issues" in Object(error));
}

/** A restarted HTTP server turns away the old session before it runs anything, so the call is safe to send again. */
function isForgottenSession(error: unknown): boolean {
  const { code } = Object(error);
  return code === 404 || (code === 400 && /session/i.test(errorText(error)));
}

function describe(error: unknown): string {
  const { cause } = Object(error);
  return cause ? `${errorText(error)} (${errorText(cause)})` : errorText(error);
}
