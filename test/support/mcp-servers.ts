import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { createMcpHandler } from "@modelcontextprotocol/server";
import { createServer as createEverything } from "@modelcontextprotocol/server-everything/dist/server/index.js";
import { onTestFinished } from "vitest";
import { depotServer } from "./depot-mcp-server.mjs";

export const inRepo = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const node = (...args: string[]) => ({ enabled: true, command: process.execPath, args });
export const official = (name: string, ...args: string[]) =>
  node(inRepo(`node_modules/@modelcontextprotocol/${name}/dist/index.js`), ...args);

/** server-everything over Streamable HTTP. Its own entry point would listen on every interface. */
export async function everythingOverHttp() {
  const sessions = new Map<unknown, StreamableHTTPServerTransport>();
  const requests = [];
  const origin = await serve(async (request, response) => {
    requests.push(request);
    const id = request.headers["mcp-session-id"];
    if (id) return sessions.get(id)?.handleRequest(request, response) ?? response.writeHead(404).end();
    const onsessioninitialized = (id) => void sessions.set(id, transport);
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: randomUUID, onsessioninitialized });
    await createEverything().server.connect(transport);
    return transport.handleRequest(request, response);
  });
  return { url: `${origin}/mcp`, requests, forgetSessions: () => sessions.clear() };
}

/** server-everything over HTTP+SSE, the transport that came before. */
export async function everythingOverOldSse() {
  let transport: SSEServerTransport;
  const origin = await serve((request, response) => {
    if (request.url.startsWith("/messages")) return transport.handlePostMessage(request, response);
    if (request.method !== "GET") return response.writeHead(405).end();
    transport = new SSEServerTransport("/messages", response);
    return createEverything().server.connect(transport);
  });
  return { url: `${origin}/sse` };
}

/** The official SDK's server in the current revision alone. `gate` may answer a request in its place. */
export async function depotsOverHttp(gate = (_request: Request, _body: string): Response | undefined => undefined) {
  const more: string[] = [];
  const handler = createMcpHandler(() => depotServer(more), { legacy: "reject" });
  const origin = await serve(async (incoming, outgoing) => {
    const body = (await buffer(incoming)).toString();
    const { method, headers, url } = incoming;
    const request = new Request(new URL(url, origin), { method, headers, body: body || undefined } as RequestInit);
    const response = gate(request, body) ?? (await handler.fetch(request));
    outgoing.writeHead(response.status, Object.fromEntries(response.headers)).flushHeaders();
    Readable.from(response.body ?? []).pipe(outgoing);
  });
  const addTool = (name: string) => [more.push(name), handler.notify.toolsChanged()];
  return { origin, url: `${origin}/mcp`, addTool };
}

/** Listens on loopback until the test ends, and returns its origin. */
export async function serve(listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
