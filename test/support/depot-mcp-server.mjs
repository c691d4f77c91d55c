// A server on the official SDK. Started with "stdio", it speaks the current revision alone.
import { fromJsonSchema, McpServer } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";

const says = (text) => ({ content: [{ type: "text", text }] });
let release = () => {};

/** `more` names tools that only say their name. */
export function depotServer(more = []) {
  const server = new McpServer({ name: "depots", version: "1" }, { instructions: "Depots are named by town." });
  const inputSchema = fromJsonSchema({
    type: "object",
    properties: { region: { type: "string", "x-mcp-header": "Region" } },
  });
  server.registerTool("depots", { inputSchema }, ({ region }) => ({
    ...says(`Found 2 in ${region}.`),
    structuredContent: { depots: ["Ghent", "Turku"] },
  }));
  server.registerTool("trace", {}, ({ mcpReq }) => says(mcpReq._meta?.traceparent));
  server.registerTool("wait", {}, async () => {
    await new Promise((resolve) => {
      release = resolve;
    });
    return says("Released.");
  });
  server.registerTool("release", {}, () => says(String(release())));
  for (const name of more) server.registerTool(name, {}, () => says(name));
  return server;
}

if (process.argv[2] === "stdio") serveStdio(() => depotServer(), { legacy: "reject" });
