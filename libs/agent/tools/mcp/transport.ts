import { readFile } from "node:fs/promises";
import { parseEnv } from "node:util";
import type { Transport } from "@modelcontextprotocol/sdk/shared/transport.js";
import { type JSONRPCMessage, JSONRPCMessageSchema } from "@modelcontextprotocol/sdk/types.js";
import type { McpServerConfig } from "#core/config";
import { decodeText, KrillError } from "#core/protocol";
import type { Child, Launcher } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";

const MAX_MESSAGE_CHARS = 64 * 1024 * 1024;
const STDERR_TAIL_CHARS = 2000;
const EXIT_GRACE_MS = 1000;

/** `farewell` says why the other side went away, where that is known. */
export type ServerTransport = Transport & { farewell?: string };

export async function openTransport(
  config: McpServerConfig,
  launcher: Launcher,
  log: Logger,
): Promise<ServerTransport> {
  if (config.type !== "stdio") return httpTransport(config);
  if (!config.command) throw new KrillError("invalid_config", "it has neither a command nor a url. Set one.");
  const fromFile = config.env_file ? parseEnv(decodeText(await readFile(config.env_file))) : {};
  const env = { ...(fromFile as Record<string, string>), ...config.env };
  return new ChildTransport(() => launcher.spawn({ kind: "mcp", argv: [config.command, ...config.args], env }), log);
}

async function httpTransport({ type, url, headers }: McpServerConfig): Promise<Transport> {
  if (!URL.canParse(url)) throw new KrillError("invalid_config", "its url is not a URL. Correct it.");
  const { StreamableHTTPClientTransport } = await import("@modelcontextprotocol/sdk/client/streamableHttp.js");
  return new StreamableHTTPClientTransport(new URL(url), {
    requestInit: { headers },
    async fetch(address, init) {
      // The SDK always opens the server-push stream. 405 is the protocol's way to say that there is none.
      const opensPush = init?.method === "GET" && !new Headers(init.headers).has("last-event-id");
      if (opensPush && type === "http") return new Response(null, { status: 405 });
      const response = await fetch(address, init);
      return response.body && !opensPush ? new Response(response.body.pipeThrough(sizeLimit()), response) : response;
    },
  });
}

function sizeLimit(): TransformStream<Uint8Array, Uint8Array> {
  let size = 0;
  return new TransformStream({
    transform(chunk, output) {
      size += chunk.length;
      if (size > MAX_MESSAGE_CHARS) throw new KrillError("mcp_error", "it sent a reply of more than 64 MB");
      output.enqueue(chunk);
    },
  });
}

/** The SDK's stdio transport starts its own process, which would bypass the launcher and so the sandbox. */
class ChildTransport implements ServerTransport {
  onmessage?: (message: JSONRPCMessage) => void;
  onclose?: () => void;
  farewell?: string;
  #child: Child | undefined;
  #unread = "";

  constructor(
    private readonly spawn: () => Child,
    private readonly log: Logger,
  ) {}

  async start(): Promise<void> {
    const child = this.spawn();
    this.#child = child;
    let stderr = "";
    child.stdout.setEncoding("utf8").on("data", (text: string) => this.#read(text));
    child.stderr.setEncoding("utf8").on("data", (text: string) => {
      stderr += text;
      // Cut at a line, so that no half of a secret is left for the filter to miss.
      if (stderr.length > STDERR_TAIL_CHARS) stderr = stderr.slice(-STDERR_TAIL_CHARS).replace(/^.*\n?/, "");
    });
    void child.exited.then(({ error, code, signal }) => {
      this.farewell ??= error?.message ?? `it exited (${signal ?? `code ${code}`}). ${stderr}`.trim();
      this.onclose?.();
    });
  }

  async send(message: JSONRPCMessage): Promise<void> {
    this.#child?.stdin.write(`${JSON.stringify(message)}\n`);
  }

  async close(): Promise<void> {
    const child = this.#child;
    if (!child) return;
    child.stdin.end();
    const timer = setTimeout(child.kill, EXIT_GRACE_MS);
    await child.exited;
    clearTimeout(timer);
  }

  #read(text: string): void {
    const [first = "", ...rest] = text.split("\n");
    const lines = [this.#unread + first, ...rest];
    this.#unread = lines.pop() ?? "";
    for (const line of lines) this.#deliver(line);
    if (this.#unread.length <= MAX_MESSAGE_CHARS) return;
    this.#unread = "";
    this.farewell = "it sent a message of more than 64 MB";
    this.#child?.kill();
  }

  #deliver(line: string): void {
    let message: JSONRPCMessage;
    try {
      message = JSONRPCMessageSchema.parse(JSON.parse(line));
    } catch {
      this.log.debug({ length: line.length }, "skipped a line that is not JSON-RPC");
      return;
    }
    this.onmessage?.(message);
  }
}
