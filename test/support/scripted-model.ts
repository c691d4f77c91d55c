// A model server on loopback that answers from a script, and refuses what a real provider would. It speaks five
// protocols, told apart by path. Scripts are written in the terms of chat completions and work over all five.
import { once } from "node:events";
import { createServer, type IncomingHttpHeaders, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { buffer } from "node:stream/consumers";
import { anthropic } from "./protocols/anthropic.ts";
import { bedrock } from "./protocols/bedrock.ts";
import { chat } from "./protocols/chat.ts";
import { gemini } from "./protocols/gemini.ts";
import { type NeutralRequest, separateStamp, toolCall } from "./protocols/neutral.ts";
import { PrefixCache } from "./protocols/prefix-cache.ts";
import {
  hasLoneSurrogate,
  type Protocol,
  type ProtocolName,
  type Received,
  Refusal,
  refuseIf,
  sendJson,
} from "./protocols/protocol.ts";
import { responses } from "./protocols/responses.ts";

export { strictProblem } from "./protocols/chat.ts";
export type { WireMessage } from "./protocols/neutral.ts";
export type { ProtocolName } from "./protocols/protocol.ts";

/** A request in the shape of chat completions. A transcription has `model` and `file: { name, type, bytes }`. */
export interface ScriptedRequest extends NeutralRequest {
  readonly protocol: ProtocolName;
  /** The body as it was sent. */
  readonly native: any;
  readonly headers: IncomingHttpHeaders;
  /** The client hung up before the reply was complete. */
  readonly aborted: boolean;
}

export interface Reply {
  send(response: ServerResponse, request: ScriptedRequest, thinking?: string): unknown;
}
export type Responder = (request: ScriptedRequest) => Reply | Promise<Reply>;
export type Script = (Reply | Responder)[] | Responder;

export interface ScriptedModel {
  url: string;
  requests: ScriptedRequest[];
  /** Why each refused request was refused, as `<protocol> <model>: <message>`. Scripted failures are not listed. */
  refusals: string[];
  readonly unusedReplies: (Reply | Responder)[];
  close(): Promise<void>;
}

interface Exchange {
  protocol: Protocol;
  received: Received;
}

const PROTOCOLS = [responses, anthropic, gemini, bedrock, chat];
const exchanges = new WeakMap<ScriptedRequest, Exchange>();
const exchangeOf = (request: ScriptedRequest) => exchanges.get(request) as Exchange;

/**
 * `finish_reason` and `usage` in `extra` go where they belong. The rest joins the assistant message, of which the
 * native protocols send only `tool_calls`.
 */
export function says(text: string | null, extra: Record<string, any> = {}): Reply {
  const { finish_reason: finishReason = extra.tool_calls ? "tool_calls" : "stop", usage, ...fields } = extra;
  const message = { role: "assistant", content: text, ...fields };
  return {
    send(response, request, thinking) {
      if (request.file) return sendJson(response, 200, { text });
      const { protocol, received } = exchangeOf(request);
      protocol.sendAnswer(response, { message, finishReason, thinking, usage }, received);
    },
  };
}

let callCount = 0;

/** Arguments given as a string are sent as they are, so that they can be broken. */
export function callsTools(...calls: [name: string, args?: object | string][]): Reply {
  return {
    send(response, request, thinking) {
      const { protocol } = exchangeOf(request);
      const tool_calls = calls.map(([name, args = {}]) =>
        toolCall(protocol.callId(++callCount, request.model), name, args),
      );
      return says(null, { tool_calls }).send(response, request, thinking);
    },
  };
}

export function callsTool(name: string, args: object | string = {}): Reply {
  return callsTools([name, args]);
}

/** Thinks before `reply`. The thought is signed, shown or left out as the request's model and settings decide. */
export function thinks(thought: string, reply: Reply): Reply {
  return { send: (response, request) => reply.send(response, request, thought) };
}

/** A string becomes the message of an error in the request's protocol; anything else is the body. */
export function fails(status: number, body: unknown, headers: Record<string, string> = {}): Reply {
  return {
    send(response, request) {
      if (typeof body !== "string") return sendJson(response, status, body, headers);
      sendRefusal(response, new Refusal(body, { status }), exchangeOf(request), headers);
    },
  };
}

export function raw(send: Reply["send"]): Reply {
  return { send };
}

/** `contextWindow` is in tokens of four characters, over messages and tools. A refused request uses no reply. */
export async function scriptedModel(script: Script, options: { contextWindow?: number } = {}): Promise<ScriptedModel> {
  const requests: ScriptedRequest[] = [];
  const refusals: string[] = [];
  const unusedReplies = Array.isArray(script) ? [...script] : [];
  const cache = new PrefixCache();

  function replyTo(request: ScriptedRequest): Reply | Promise<Reply> {
    const next = Array.isArray(script) ? unusedReplies.shift() : script;
    if (!next) return fails(400, `The script has no reply for request ${requests.length}.`);
    return typeof next === "function" ? next(request) : next;
  }

  async function serve(incoming: IncomingMessage, response: ServerResponse) {
    let aborted = false;
    response.on("close", () => {
      aborted = !response.writableEnded;
    });
    const exchange = await readExchange(incoming, { cache, contextWindow: options.contextWindow });
    const refusal = refusalOf(exchange);
    const request = requestOf(exchange, refusal !== undefined, () => aborted);
    requests.push(request);
    if (!refusal) return (await replyTo(request)).send(response, request);
    refusals.push(`${request.protocol} ${request.model}: ${refusal.message}`);
    sendRefusal(response, refusal, exchange);
  }

  const server = createServer((incoming, response) =>
    serve(incoming, response).catch((error) => {
      if (response.headersSent) response.destroy();
      else sendJson(response, 400, { error: { message: `The script failed: ${error}` } });
    }),
  );
  await once(server.listen({ port: 0, host: "127.0.0.1", backlog: 4096 }), "listening");

  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`,
    requests,
    refusals,
    unusedReplies,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}

async function readExchange(incoming: IncomingMessage, server: Pick<Received, "cache" | "contextWindow">) {
  const { headers } = incoming;
  const url = new URL(incoming.url ?? "/", "http://127.0.0.1");
  const protocol = PROTOCOLS.find(({ path }) => path.test(url.pathname)) ?? chat;
  const bytes = await buffer(incoming);
  const body = url.pathname.endsWith("/audio/transcriptions")
    ? await readUpload(bytes, headers["content-type"] ?? "")
    : JSON.parse(bytes.toString());
  const inPath = protocol.path.exec(url.pathname)?.[1];
  const model = inPath ? decodeURIComponent(inPath) : body.model;
  return { protocol, received: { ...server, url, headers, body, model } };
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

function refusalOf({ protocol, received }: Exchange): Refusal | undefined {
  if (received.body.file) return undefined;
  try {
    protocol.check(received);
    refuseIf(protocol !== chat && hasLoneSurrogate(received.body), "The body is not valid JSON: no low surrogate");
    return undefined;
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}

function requestOf(exchange: Exchange, refused: boolean, aborted: () => boolean): ScriptedRequest {
  const { protocol, received } = exchange;
  let neutral: NeutralRequest = { model: received.model, messages: [] };
  try {
    neutral = protocol.neutral(received);
  } catch (error) {
    // A refused body may be too malformed to translate.
    if (!refused) throw error;
  }
  const request = Object.defineProperties(
    { ...neutral, messages: neutral.messages.map(separateStamp) } as ScriptedRequest,
    {
      protocol: { value: protocol.name },
      native: { value: received.body },
      headers: { value: received.headers },
      aborted: { get: aborted },
    },
  );
  exchanges.set(request, exchange);
  return request;
}

function sendRefusal(response: ServerResponse, refusal: Refusal, { protocol, received }: Exchange, headers = {}) {
  const error = protocol.error(refusal, received.model);
  sendJson(response, refusal.status, error.body, { ...error.headers, ...headers });
}
