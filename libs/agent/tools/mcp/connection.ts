import { Client, ProtocolError, SdkError, SdkErrorCode, SdkHttpError } from "@modelcontextprotocol/client";
import { errorCode, errorText, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { CallReply, RemoteTool, ToolPage } from "./messages.ts";
import type { ServerTransport, Way } from "./transport.ts";

const MAX_TOOL_PAGES = 100;
const LONGEST_BACKOFF_MS = 30_000;
/** A connection that lasted this long was no crash loop, and the back-off starts over. */
const STABLE_MS = 60_000;
const RELISTEN_MS = 5000;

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

export interface ToolCall {
  name: string;
  arguments: Record<string, unknown>;
  _meta?: Record<string, unknown>;
}

/** One MCP server, kept connected for as long as the executor runs. */
export class McpConnection {
  /** As last listed. They stay on offer while the server restarts, so that a turn's tools do not come and go. */
  tools: RemoteTool[] = [];
  /** Kept likewise. */
  instructions: string | undefined;
  revision: string | undefined;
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
    private ways: Way[],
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

  /** Other sessions' calls share the link, so it is given up only when the server itself is gone. */
  async call(call: ToolCall, signal: AbortSignal, mayResend = true): Promise<CallReply> {
    await this.connect();
    const link = this.#link;
    if (!link) throw this.#failure(`is not connected: ${this.error}`);
    try {
      return await this.#send(link.client, call, signal);
    } catch (error) {
      signal.throwIfAborted();
      if (isForgottenSession(error, link)) {
        this.#drop(link, "it forgot the session");
        if (mayResend) return this.call(call, signal, false);
      }
      if (isRefusal(error)) throw this.#failure(`refused the call: ${describe(error)}`);
      if (errorCode(error) === SdkErrorCode.InvalidResult)
        throw this.#failure("ran the call, but its answer cannot be read");
      await this.#checkAlive(link);
      if (errorCode(error) === SdkErrorCode.RequestTimeout) {
        throw this.#failure(`timed out after ${this.timing.callMs / 1000}s; the call may still have had its effect`);
      }
      throw this.#failure(
        `was lost during the call, whose outcome is unknown: ${link.transport.farewell ?? describe(error)}`,
      );
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#retry);
    await this.#link?.client.close();
    await this.#link?.transport.close();
    await this.#connecting;
  }

  async #send(client: Client, call: ToolCall, signal: AbortSignal): Promise<CallReply> {
    const options = { signal, timeout: this.timing.callMs, resetTimeoutOnProgress: true, onprogress: () => {} };
    if (client.getProtocolEra() !== "modern")
      return client.request({ method: "tools/call", params: { ...call } }, CallReply, options);
    // This revision copies some arguments into headers, by their schema. With no output schema, no result is refused.
    const inputSchema = { ...this.tools.find(({ name }) => name === call.name)?.inputSchema, type: "object" as const };
    return CallReply.parse(
      await client.callTool({ ...call }, { ...options, toolDefinition: { name: call.name, inputSchema } }),
    );
  }

  async #establish(): Promise<void> {
    let why: string | undefined;
    for (const way of this.ways) {
      try {
        await this.#open(way);
        this.ways = [way, ...this.ways.filter((other) => other !== way)];
        [this.status, this.error] = ["connected", undefined];
        this.log.info({ tools: this.tools.length, revision: this.revision }, "MCP server connected");
        return this.onChange();
      } catch (error) {
        const link = this.#link;
        this.#link = undefined;
        why ??= link?.transport.farewell ?? describe(error);
        await link?.transport.close().catch(() => {});
        if (this.#closed || !mayBeWrongWay(error)) break;
      }
    }
    this.#retryLater(why ?? "");
  }

  async #open({ open, negotiation }: Way): Promise<void> {
    const client = new Client({ name: "krill", version: "1" }, { versionNegotiation: negotiation });
    const link = { client, transport: await open(), since: Date.now() };
    this.#link = link;
    if (this.#closed) throw this.#failure("is no longer wanted");
    client.onclose = () => this.#drop(link, link.transport.farewell ?? "the connection closed");
    client.onerror = () => void this.#checkAlive(link);
    client.setNotificationHandler("notifications/tools/list_changed", () => this.#list(client).then(this.onChange));
    await client.connect(link.transport, { timeout: this.timing.connectMs });
    await this.#listen(link);
    await this.#list(client);
    this.instructions = client.getInstructions();
    this.revision = client.getNegotiatedProtocolVersion();
  }

  /** The current revision tells of changed tools only on a stream that the client keeps open. */
  async #listen(link: Link): Promise<void> {
    const { client } = link;
    if (client.getProtocolEra() !== "modern" || !client.getServerCapabilities()?.tools?.listChanged) return;
    const stream = await client
      .listen({ toolsListChanged: true }, { timeout: this.timing.pingMs })
      .catch(() => undefined);
    const again = async (): Promise<void> => {
      if (this.#link !== link || this.#closed) return;
      await this.#listen(link);
      await this.#list(client).then(this.onChange, () => this.#checkAlive(link));
    };
    void Promise.resolve(stream?.closed).then(() => setTimeout(again, stream ? RELISTEN_MS : STABLE_MS).unref());
  }

  async #list(client: Client): Promise<void> {
    const tools = new Map<string, RemoteTool>();
    let cursor: string | undefined;
    for (let pages = 0; client.getServerCapabilities()?.tools && pages < MAX_TOOL_PAGES; pages++) {
      const request = { method: "tools/list", params: { cursor } };
      const page = await client.request(request, ToolPage, { timeout: this.timing.connectMs });
      for (const listed of page.tools) {
        const tool = RemoteTool.safeParse(listed).data;
        if (tool) tools.set(tool.name, tool);
        else this.log.warn({ tool: Object(listed).name }, "a malformed MCP tool is left out");
      }
      cursor = page.nextCursor ?? undefined;
      if (!cursor) break;
    }
    this.tools = [...tools.values()];
  }

  /** Tells a slow tool from a stuck or vanished server: only the latter fails to answer at all. */
  async #checkAlive(link: Link): Promise<void> {
    if (this.status !== "connected" || this.#link !== link || this.#pinging.has(link)) return;
    this.#pinging.add(link);
    const [{ client }, options] = [link, { timeout: this.timing.pingMs }];
    await (client.getProtocolEra() === "modern" ? client.discover(options) : client.ping(options)).catch(
      (error: unknown) => {
        const answered = error instanceof SdkHttpError || isRefusal(error);
        if (!answered || isForgottenSession(error, link)) this.#drop(link, "it stopped answering");
      },
    );
    this.#pinging.delete(link);
  }

  #drop(link: Link, why: string): void {
    if (this.#link !== link || this.#closed || this.status !== "connected") return;
    this.#link = undefined;
    link.client.close().catch(() => {});
    if (Date.now() - link.since > STABLE_MS) this.#failures = 0;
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

/** The call did not run. After a 5xx it may have, since a gateway can give up on a server that goes on. */
function isRefusal(error: unknown): boolean {
  if (error instanceof SdkHttpError) return error.status < 500;
  return error instanceof ProtocolError || errorCode(error) === "mcp_unauthorized";
}

/** A restarted HTTP server turns away the old session before it runs anything, so the call is safe to send again. */
function isForgottenSession(error: unknown, { transport }: Link): boolean {
  if (!(error instanceof SdkHttpError) || !transport.sessionId) return false;
  return error.status === 404 || (error.status === 400 && /session/i.test(error.message));
}

/** The server is there, and may only have been spoken to in a revision that it lacks. */
function mayBeWrongWay(error: unknown): boolean {
  if (error instanceof SdkHttpError) return ![401, 403, 407, 429].includes(error.status);
  return (
    (error instanceof ProtocolError || error instanceof SdkError) && errorCode(error) !== SdkErrorCode.RequestTimeout
  );
}

function describe(error: unknown): string {
  if (error instanceof SdkHttpError) return `HTTP ${error.status}. ${error.message.slice(0, 300)}`;
  const { cause } = Object(error);
  if (cause instanceof KrillError) return cause.message;
  return cause ? `${errorText(error)} (${errorText(cause)})` : errorText(error);
}
