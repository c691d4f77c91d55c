// What the scripted model needs from a wire protocol, and the checks and output that all five share.
import type { IncomingHttpHeaders, ServerResponse } from "node:http";
import { z } from "zod";
import type { NeutralRequest, WireMessage } from "./neutral.ts";
import type { PrefixCache } from "./prefix-cache.ts";

export type ProtocolName = "chat" | "responses" | "anthropic" | "gemini" | "bedrock";

/** A request as it arrived. */
export interface Received {
  url: URL;
  headers: IncomingHttpHeaders;
  body: any;
  model: string;
  cache: PrefixCache;
  /** Set by a test, in place of the model's own window. */
  contextWindow?: number;
}

/** What a script answers, in the terms of chat completions. */
export interface Answer {
  message: WireMessage;
  finishReason: string;
  thinking?: string;
  /** Reported in place of the counted usage. */
  usage?: any;
}

export interface Protocol {
  name: ProtocolName;
  /** Its first group, if it has one, is the model. */
  path: RegExp;
  /** Throws a `Refusal` where the provider would answer with an error. */
  check(received: Received): void;
  neutral(received: Received): NeutralRequest;
  callId(serial: number, model: string): string;
  sendAnswer(response: ServerResponse, answer: Answer, received: Received): void;
  error(refusal: Refusal, model: string): { body: unknown; headers?: Record<string, string> };
}

export class Refusal extends Error {
  constructor(
    message: string,
    readonly details: { status?: number; code?: string; param?: string } = {},
  ) {
    super(message);
  }

  get status() {
    return this.details.status ?? 400;
  }
}

export function refuseIf(condition: unknown, message: string, details?: Refusal["details"]): void {
  if (condition) throw new Refusal(message, details);
}

/** Refuses the first thing that does not fit `schema`, in the provider's words. */
export function checkShape(
  schema: z.ZodType,
  value: unknown,
  wording: { unknown(path: string, field: string): Refusal; invalid(path: string, problem: string): Refusal },
): void {
  const issue = schema.safeParse(value).error?.issues[0];
  if (!issue) return;
  if (issue.code !== "unrecognized_keys") throw wording.invalid(issue.path.join("."), issue.message);
  throw wording.unknown([...issue.path, issue.keys[0]].join("."), String(issue.keys[0]));
}

/** Fields that a schema allows with any value. `names` is separated by white space. */
export function uncheckedFields(names: string) {
  return Object.fromEntries(names.split(/\s+/).map((name) => [name, z.unknown().optional()]));
}

/** A list of blocks, for which a string stands for one block of type `textType`. */
export function asBlocks(content: unknown, textType = "text"): any[] {
  return typeof content === "string" ? [{ type: textType, text: content }] : ((content ?? []) as any[]);
}

export function hasLoneSurrogate(value: unknown): boolean {
  if (typeof value === "string") return !value.isWellFormed();
  return typeof value === "object" && value !== null && Object.values(value).some(hasLoneSurrogate);
}

const IMAGE_HEADERS = { png: /^\x89PNG/, jpeg: /^\xff\xd8\xff/, gif: /^GIF8/, webp: /^RIFF.{4}WEBP/s };

/** The media type that the bytes have, if it is one of the four that providers take. */
export function imageTypeOf(base64: string): string | undefined {
  const head = Buffer.from(base64.slice(0, 16), "base64").toString("latin1");
  const found = Object.entries(IMAGE_HEADERS).find(([, header]) => header.test(head));
  return found && `image/${found[0]}`;
}

/** Four characters to a token. An image costs at most a thousand, as providers count pixels and not bytes. */
export function countTokens(value: unknown): number {
  const capImage = (key: string, field: unknown) =>
    typeof field === "string" && ["data", "url", "image_url"].includes(key) ? field.slice(0, 4000) : field;
  return Math.ceil(JSON.stringify(value, capImage).length / 4);
}

/** Text is streamed word by word and arguments in two halves, as a client must expect. */
export const words = (text: string | null | undefined): string[] => text?.match(/\s*\S+|\s+/g) ?? [];
export const halves = (text: string): string[] => [text.slice(0, text.length >> 1), text.slice(text.length >> 1)];

export function sendJson(response: ServerResponse, status: number, body: unknown, headers = {}): void {
  response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
}

/** Server-sent events. One that has a `type` is named after it. */
export function sendEvents(response: ServerResponse, events: any[], ending = ""): void {
  response.writeHead(200, { "content-type": "text/event-stream" });
  for (const event of events) {
    response.write(`${event.type ? `event: ${event.type}\n` : ""}data: ${JSON.stringify(event)}\n\n`);
  }
  response.end(ending);
}
