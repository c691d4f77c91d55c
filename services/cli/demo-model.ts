import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdir, readdir, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { z } from "zod";
import { defaultAgentId, MODEL_VARIABLES_HINT, resolveAgent, type Settings } from "#core/config";

const LABEL = "[demo model]";
const HELP = `${LABEL} I am a few rules, not a language model. Try "list the files", "read welcome.txt", "write hello to notes.txt", "run sleep 5" or "ask a sub-agent to list the files". For a real model: ${MODEL_VARIABLES_HINT}`;

const Request = z.object({
  messages: z.array(z.object({ role: z.string(), content: z.string().catch("") })),
  tools: z.array(z.object({ function: z.object({ name: z.string(), parameters: z.any().optional() }) })).optional(),
  tool_choice: z.unknown().optional(),
  stream: z.boolean().optional(),
  response_format: z.object({ json_schema: z.object({ schema: z.any() }).optional() }).optional(),
});

const RULES: [RegExp, (match: string[]) => [tool: string, args: object]][] = [
  [/\bsub-?agent to\s+(.+)/is, ([, task]) => ["subagent", { task }]],
  [/^(?:run|exec)\s+(.+)/is, ([, command]) => ["exec", { action: "run", command }]],
  [
    /\bwrite\s+(.+)\s+(?:to|in|into)\s+(\S+)/is,
    ([, content, path]) => ["write_file", { path, content, overwrite: true }],
  ],
  [/\b(?:read|show|open|cat|in)\s+([\w./-]+\.\w+)/i, ([, path]) => ["read_file", { path }]],
  [/\b(?:list|list_dir|ls|files)\b/i, () => ["list_dir", { path: "." }]],
];

function respond({ messages, tools, tool_choice }: z.infer<typeof Request>): object {
  const { role, content = "" } = messages.at(-1) ?? {};
  if (role === "tool") return { content: `${LABEL} The tool returned:\n${content.trim()}` };
  const withoutStamp = content.replace(/\n\[[^\n]*\]$/, "").trim();
  for (const [pattern, toCall] of tools?.length && tool_choice !== "none" ? RULES : []) {
    const match = pattern.exec(withoutStamp);
    if (match) return callTo(...toCall(match));
  }
  // Any other tool that takes no arguments is called when the message has the words of its name.
  const named = tools?.find(
    ({ function: { name, parameters } }) =>
      !parameters?.required?.length && withoutStamp.toLowerCase().includes(name.replaceAll("_", " ")),
  );
  return named && tool_choice !== "none" ? callTo(named.function.name, {}) : { content: HELP };
}

function callTo(name: string, args: object): object {
  const call = { index: 0, id: `call_${randomUUID()}`, type: "function" };
  return { tool_calls: [{ ...call, function: { name, arguments: JSON.stringify(args) } }] };
}

/** The plainest value that fits a schema, with `text` for every string. */
function fill(schema: z.core.JSONSchema.JSONSchema, text: string): unknown {
  const { type, properties = {}, enum: choices } = schema;
  if (choices) return choices[0];
  if (type !== "object")
    return { string: text, array: [], boolean: false, number: 0, integer: 0 }[String(type)] ?? null;
  return Object.fromEntries(Object.entries(properties).map(([key, inner]) => [key, fill(Object(inner), text)]));
}

/** A rule-based stand-in for a model, behind the OpenAI API, so that Krill can be tried offline. */
export async function startDemoModel(port = 0, host = "127.0.0.1"): Promise<{ url: string; close(): void }> {
  const server = createServer(async (incoming, response) => {
    const request = Request.safeParse(await json(incoming).catch(() => undefined)).data;
    if (!request) return void response.writeHead(400).end();
    const message: { role: string; content?: string } = { role: "assistant", ...respond(request) };
    const schema = request.response_format && (request.response_format.json_schema?.schema ?? { type: "object" });
    if (schema && message.content) message.content = JSON.stringify(fill(schema, message.content));
    // Four characters to a token and a made-up dollar for a million, so that the views of usage have something to show.
    const [prompt_tokens = 0, completion_tokens = 0] = [request, message].map(
      (part) => JSON.stringify(part).length >> 2,
    );
    const total_tokens = prompt_tokens + completion_tokens;
    const body = JSON.stringify({
      usage: { prompt_tokens, completion_tokens, total_tokens, cost: total_tokens / 1e6 },
      choices: [{ index: 0, [request.stream ? "delta" : "message"]: message, finish_reason: "stop" }],
    });
    response.writeHead(200, { "content-type": request.stream ? "text/event-stream" : "application/json" });
    response.end(request.stream ? `data: ${body}\n\ndata: [DONE]\n\n` : body);
  });
  await once(server.listen(port, host), "listening");
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`, close: () => void server.close() };
}

/** Gives an empty workspace a file for the demo model to read. */
export async function writeWelcomeFile({ config }: Settings): Promise<void> {
  const { workspace } = resolveAgent(config, defaultAgentId(config));
  await mkdir(workspace, { recursive: true });
  if ((await readdir(workspace)).length === 0) {
    await writeFile(join(workspace, "welcome.txt"), "Welcome to Krill. The agent's tools work in this folder.\n");
  }
}
