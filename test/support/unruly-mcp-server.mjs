// A stdio MCP server with awkward tool names, and tools that misbehave on request.
import { createInterface } from "node:readline";

const names = ["a.b", "a/b", "Case", "case", "x".repeat(80), "pid", "env", "crash", "hang", "freeze", "grow", "odd"];
let frozen = false;

const send = (message) => process.stdout.write(`noise\n${JSON.stringify({ jsonrpc: "2.0", ...message })}\n`);

function call(name) {
  if (name === "crash") process.stderr.write("Out of luck\n", () => process.exit(7));
  if (name === "freeze") frozen = true;
  if (["crash", "hang", "freeze"].includes(name)) return undefined;
  if (name === "odd")
    return { content: [{ type: "text", text: "Two." }, { type: "hologram" }], structuredContent: [1, 2] };
  if (name === "grow") {
    names.push("grown");
    send({ method: "notifications/tools/list_changed" });
  }
  const text = { pid: String(process.pid), env: `${process.env.ONE} ${process.env.TWO}` }[name] ?? `${name}\u2028`;
  return { content: [{ type: "text", text }] };
}

const methods = {
  initialize: ({ protocolVersion }) => ({
    protocolVersion,
    capabilities: { tools: { listChanged: true } },
    serverInfo: { name: "unruly", version: "1" },
  }),
  ping: () => ({}),
  "tools/list": ({ cursor }) => ({
    tools: [
      ...(cursor ? names.slice(3) : names.slice(0, 3)).map((name) => ({ name, inputSchema: { type: "object" } })),
      cursor ? { description: "It has no name." } : { name: "typeless", inputSchema: { anyOf: [{ required: ["a"] }] } },
    ],
    nextCursor: cursor ? undefined : "rest",
  }),
  "tools/call": ({ name }) => call(name),
};

process.stderr.write("chatter\n".repeat(128 * 1024));
for await (const line of createInterface({ input: process.stdin })) {
  const { id, method, params } = JSON.parse(line);
  if (method === "server/discover" && process.env.WHEN_PROBED === "exit") process.exit(1);
  const result = frozen ? undefined : methods[method]?.(params);
  if (result) send({ id, result });
  else if (method === "server/discover" && !process.env.WHEN_PROBED)
    send({ id, error: { code: -32601, message: "No such method" } });
}
