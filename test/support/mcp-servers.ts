import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { createServer as createEverything } from "@modelcontextprotocol/server-everything/dist/server/index.js";
import { onTestFinished } from "vitest";

export const inRepo = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const node = (...args: string[]) => ({ enabled: true, command: process.execPath, args });
export const official = (name: string, ...args: string[]) =>
  node(inRepo(`node_modules/@modelcontextprotocol/${name}/dist/index.js`), ...args);

/** server-everything over Streamable HTTP. Its own entry point would listen on every interface. */
export async function everythingOverHttp() {
  const sessions = new Map<unknown, StreamableHTTPServerTransport>();
  const requests = [];
  const server = createServer(async (request, response) => {
    requests.push(request);
    const id = request.headers["mcp-session-id"];
    if (id) return sessions.get(id)?.handleRequest(request, response) ?? response.writeHead(404).end();
    const onsessioninitialized = (id) => void sessions.set(id, transport);
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: randomUUID, onsessioninitialized });
    await createEverything().server.connect(transport);
    return transport.handleRequest(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}/mcp`, requests, forgetSessions: () => sessions.clear() };
}
