// An OpenAI-compatible server on loopback that answers from a script, and refuses what a real provider would.
import { once } from "node:events";
import { createServer, type IncomingHttpHeaders, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { buffer } from "node:stream/consumers";

export interface WireMessage {
  role: string;
  content: any;
  tool_call_id?: string;
  tool_calls?: { id: string; type: string; function: { name: string; arguments: string } }[];
  [field: string]: any;
}

/** A parsed request body. A transcription has `model` and `file: { name, type, bytes }` instead of messages. */
export interface ScriptedRequest {
  model: string;
  messages: WireMessage[];
  tools?: { type: string; function: { name: string; description: string; parameters: any } }[];
  stream?: boolean;
  readonly headers: IncomingHttpHeaders;
  /** The client hung up before the reply was complete. */
  readonly aborted: boolean;
  [field: string]: any;
}

export interface Reply {
  send(response: ServerResponse, request: ScriptedRequest): unknown;
}
export type Responder = (request: ScriptedRequest) => Reply | Promise<Reply>;
export type Script = (Reply | Responder)[] | Responder;

export interface ScriptedModel {
  url: string;
  requests: ScriptedRequest[];
  readonly unusedReplies: (Reply | Responder)[];
  close(): Promise<void>;
}

/** `extra` joins the assistant message, except for `finish_reason` and `usage`, which go where they belong. */
export function says(text: string | null, extra: Record<string, any> = {}): Reply {
  const { finish_reason = extra.tool_calls ? "tool_calls" : "stop", usage: fixedUsage, ...fields } = extra;
  const message: WireMessage = { role: "assistant", content: text, ...fields };
  return {
    send(response, request) {
      if (request.file) return sendJson(response, 200, { text });
      const [prompt_tokens, completion_tokens] = [promptTokens(request), tokens(message)];
      const usage = fixedUsage ?? { prompt_tokens, completion_tokens, total_tokens: prompt_tokens + completion_tokens };
      if (!request.stream) return sendJson(response, 200, { choices: [{ index: 0, message, finish_reason }], usage });

      const chunks = [
        ...deltasOf(message).map((delta) => ({ choices: [{ index: 0, delta }] })),
        { choices: [{ index: 0, delta: {}, finish_reason }] },
        { choices: [], usage },
      ];
      response.writeHead(200, { "content-type": "text/event-stream" });
      for (const chunk of chunks) response.write(`data: ${JSON.stringify(chunk)}\n\n`);
      response.end("data: [DONE]\n\n");
    },
  };
}

let callCount = 0;

/** Arguments given as a string are sent as they are, so that they can be broken. */
export function callsTools(...calls: [name: string, args?: object | string][]): Reply {
  return {
    send(response, request) {
      const tool_calls = calls.map(([name, args = {}]) => ({
        id: `call_${++callCount}`,
        type: "function",
        function: { name, arguments: typeof args === "string" ? args : JSON.stringify(args) },
      }));
      return says(null, { tool_calls }).send(response, request);
    },
  };
}

export function callsTool(name: string, args: object | string = {}): Reply {
  return callsTools([name, args]);
}

/** A string becomes the `error.message` of an OpenAI error; anything else is the body. */
export function fails(status: number, body: unknown, headers: Record<string, string> = {}): Reply {
  const payload = typeof body === "string" ? { error: { message: body } } : body;
  return { send: (response) => sendJson(response, status, payload, headers) };
}

export function raw(send: Reply["send"]): Reply {
  return { send };
}

/** Why a strict provider would refuse these messages. */
export function strictProblem(messages: readonly WireMessage[]): string | undefined {
  const seen = new Set<string>();
  const unanswered = new Set<string>();
  for (const [index, message] of messages.entries()) {
    const at = `messages[${index}]`;
    if (hasLoneSurrogate(message)) return `${at}: no low surrogate in string`;
    if (message.content == null && !message.tool_calls?.length) return `${at}: invalid message content type: <nil>`;
    if (message.role === "tool") {
      if (!unanswered.delete(message.tool_call_id ?? "")) return `${at}: a tool result answers no pending tool call`;
      continue;
    }
    if (unanswered.size > 0) return `${at}: tool calls ${[...unanswered]} have no result`;
    for (const { id, function: call } of message.tool_calls ?? []) {
      if (!id || seen.has(id)) return `${at}: tool call id "${id}" is empty or repeated`;
      if (!/^[\w-]{1,64}$/.test(call.name)) return `${at}: "${call.name}" is not a legal tool name`;
      if (!isJsonObject(call.arguments)) return `${at}: the arguments of ${id} are not a JSON object`;
      seen.add(id);
      unanswered.add(id);
    }
  }
  return unanswered.size > 0 ? `tool calls ${[...unanswered]} have no result` : undefined;
}

/** `contextWindow` is in tokens of four characters, over messages and tools. A refused request uses no reply. */
export async function scriptedModel(script: Script, options: { contextWindow?: number } = {}): Promise<ScriptedModel> {
  const requests: ScriptedRequest[] = [];
  const unusedReplies = Array.isArray(script) ? [...script] : [];

  function replyTo(request: ScriptedRequest): Reply | Promise<Reply> {
    const refusal = request.file ? undefined : refuse(request, options.contextWindow);
    if (refusal) return refusal;
    const next = Array.isArray(script) ? unusedReplies.shift() : script;
    if (!next) return fails(400, `The script has no reply for request ${requests.length}.`);
    return typeof next === "function" ? next(request) : next;
  }

  const server = createServer(async (incoming, response) => {
    try {
      const request = await readRequest(incoming, response);
      requests.push(request);
      await (await replyTo(request)).send(response, request);
    } catch (error) {
      if (response.headersSent) response.destroy();
      else sendJson(response, 400, { error: { message: `The script failed: ${error}` } });
    }
  });
  await once(server.listen({ port: 0, host: "127.0.0.1", backlog: 4096 }), "listening");

  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`,
    requests,
    unusedReplies,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}

function refuse(request: ScriptedRequest, window = Number.POSITIVE_INFINITY): Reply | undefined {
  const problem = strictProblem(request.messages);
  if (problem) return fails(400, problem);
  const size = promptTokens(request);
  if (size <= window) return undefined;
  const message = `This model's maximum context length is ${window} tokens. However, your messages resulted in ${size} tokens.`;
  return fails(400, { error: { message, type: "invalid_request_error", code: "context_length_exceeded" } });
}

async function readRequest(incoming: IncomingMessage, response: ServerResponse): Promise<ScriptedRequest> {
  let aborted = false;
  response.on("close", () => {
    aborted = !response.writableEnded;
  });
  const bytes = await buffer(incoming);
  const body = incoming.url?.endsWith("/audio/transcriptions")
    ? await readUpload(bytes, incoming.headers["content-type"] ?? "")
    : JSON.parse(bytes.toString());
  return Object.defineProperties(body, { headers: { value: incoming.headers }, aborted: { get: () => aborted } });
}

async function readUpload(bytes: Buffer, contentType: string): Promise<object> {
  const form = await new Response(bytes, { headers: { "content-type": contentType } }).formData();
  const file = form.get("file") as File;
  return {
    model: form.get("model"),
    messages: [],
    file: { name: file.name, type: file.type, bytes: Buffer.from(await file.arrayBuffer()) },
  };
}

/** Text goes word by word and arguments in two halves, as a client must expect. */
function deltasOf({ content, tool_calls = [], ...fields }: WireMessage): object[] {
  const words: string[] = content?.match(/\s*\S+|\s+/g) ?? [];
  const fragments = tool_calls.flatMap((call, index) => {
    const text = call.function.arguments;
    const half = text.length >> 1;
    return [
      { ...call, index, function: { ...call.function, arguments: text.slice(0, half) } },
      { index, function: { arguments: text.slice(half) } },
    ];
  });
  return [fields, ...words.map((word) => ({ content: word })), ...fragments.map((call) => ({ tool_calls: [call] }))];
}

function sendJson(response: ServerResponse, status: number, body: unknown, headers: Record<string, string> = {}): void {
  response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
}

const tokens = (value: unknown): number => Math.ceil(JSON.stringify(value).length / 4);
const promptTokens = (request: ScriptedRequest): number => tokens([request.messages, request.tools ?? []]);

function hasLoneSurrogate(value: unknown): boolean {
  if (typeof value === "string") return !value.isWellFormed();
  return typeof value === "object" && value !== null && Object.values(value).some(hasLoneSurrogate);
}

function isJsonObject(text: string): boolean {
  try {
    return JSON.parse(text)?.constructor === Object;
  } catch {
    return false;
  }
}
