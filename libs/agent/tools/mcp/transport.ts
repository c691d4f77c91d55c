import { readFile } from "node:fs/promises";
import { parseEnv } from "node:util";
import {
  type FetchLike,
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type Transport,
  type VersionNegotiationOptions,
} from "@modelcontextprotocol/client";
import type { McpServerConfig } from "#core/config";
import { decodeText, KrillError } from "#core/protocol";
import { fetchThroughProxy } from "#infra/proxy";
import type { Launcher } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";
import { ChildTransport, MAX_MESSAGE_CHARS } from "./child-transport.ts";
import type { OAuthSession } from "./oauth.ts";

/** An older server may never answer the question of which revisions it speaks. */
const SHORT_PROBE_MS = 2000;

/** `farewell` says why the other side went away, where that is known. */
export type ServerTransport = Transport & { farewell?: string };

/** One way to speak to a server. */
export interface Way {
  open(): Promise<ServerTransport>;
  negotiation: VersionNegotiationOptions;
}

/** In the order to try them. The first works for nearly every server. */
export function waysTo(
  config: McpServerConfig,
  parts: { launcher: Launcher; log: Logger; oauth?: OAuthSession },
): Way[] {
  if (config.type === "stdio") {
    const open = (): Promise<ServerTransport> => childTransport(config, parts.launcher, parts.log);
    return [
      { open, negotiation: { mode: "auto", probe: { timeoutMs: SHORT_PROBE_MS } } },
      // Some older servers exit when they are asked; and one that speaks only the current revision may start slowly.
      { open, negotiation: { mode: "legacy" } },
      { open, negotiation: { mode: "auto" } },
    ];
  }
  const options = { requestInit: { headers: config.headers }, fetch: limited(parts.oauth?.fetch ?? fetchThroughProxy) };
  const address = (): URL => {
    if (URL.canParse(config.url)) return new URL(config.url);
    throw new KrillError("invalid_config", "its url is not a URL. Correct it.");
  };
  const open = async (): Promise<ServerTransport> => new StreamableHTTPClientTransport(address(), options);
  return [
    { open, negotiation: { mode: "auto" } },
    { open, negotiation: { mode: "legacy" } },
    { open: async () => new SSEClientTransport(address(), options), negotiation: { mode: "legacy" } },
  ];
}

async function childTransport(config: McpServerConfig, launcher: Launcher, log: Logger): Promise<ServerTransport> {
  if (!config.command) throw new KrillError("invalid_config", "it has neither a command nor a url. Set one.");
  const fromFile = config.env_file ? parseEnv(decodeText(await readFile(config.env_file))) : {};
  const env = { ...(fromFile as Record<string, string>), ...config.env };
  return new ChildTransport(() => launcher.spawn({ kind: "mcp", argv: [config.command, ...config.args], env }), log);
}

/** Bounds each reply. What answers a GET is a stream that lasts as long as the connection. */
function limited(fetch: FetchLike): FetchLike {
  return async (address, init) => {
    const response = await fetch(address, init);
    if (!response.body || init?.method !== "POST") return response;
    let size = 0;
    const counter = new TransformStream<Uint8Array, Uint8Array>({
      transform(chunk, output) {
        size += chunk.length;
        if (size > MAX_MESSAGE_CHARS) throw new KrillError("mcp_error", "it sent a reply of more than 64 MB");
        output.enqueue(chunk);
      },
    });
    return new Response(response.body.pipeThrough(counter), response);
  };
}
