// People who can make the model do whatever they like, and a search of everything that Krill keeps.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { SignJWT } from "jose";
import { STREAMS } from "#core/protocol";
import { lastText } from "./chat.ts";
import { allKeys } from "./redis-keys.ts";
import { callsTool, says } from "./scripted-model.ts";
import type { Stack } from "./stack.ts";
import { until } from "./wait.ts";

export const JWT_SECRET = "a-secret-of-at-least-thirty-two-bytes";

/** Calls the tool that a message names as JSON and answers with its result. Any other message is echoed. */
export function puppet(request) {
  const text = lastText(request);
  if (request.messages.at(-1).role === "tool") return says(text);
  return text.startsWith('["') ? callsTool(...(JSON.parse(text) as [string])) : says(`heard ${text}`);
}

let sent = 0;

export class Person {
  constructor(
    readonly stack: Stack,
    readonly id: string,
    readonly channel = "web",
  ) {}

  send(content: string, fields: object = {}) {
    const message = { chat_id: this.id, sender_id: this.id, message_id: `p${++sent}`, content, ...fields };
    this.stack.nats.publish(`krill.inbound.${this.channel}`, JSON.stringify(message));
    return message.message_id;
  }

  final(id: string) {
    const isFinal = ({ final, in_reply_to }) => final && in_reply_to.includes(id);
    return until(`the answer to ${id}`, () => this.stack.outbound.find(isFinal));
  }

  ask(content: string, fields: object = {}) {
    return this.final(this.send(content, fields));
  }

  async tool(name: string, args: object, fields: object = {}): Promise<string> {
    return (await this.ask(JSON.stringify([name, args]), fields)).content;
  }

  /** All that the model is shown for this person's next message. */
  async context(fields: object = {}) {
    const probe = `probe ${++sent}.`;
    await this.ask(probe, fields);
    return JSON.stringify(this.stack.model.requests.findLast((request) => lastText(request) === probe)?.messages);
  }

  token(claims: object = {}, secret = JWT_SECRET) {
    return new SignJWT({ sub: this.id, exp: Math.floor(Date.now() / 1000) + 600, ...claims })
      .setProtectedHeader({ alg: "HS256" })
      .sign(Buffer.from(secret));
  }

  async fetch(path: string, body?: unknown, init: RequestInit = {}) {
    return fetch(`${this.stack.running("ingress")[0]?.url}${path}`, {
      method: body === undefined ? "GET" : "POST",
      body: typeof body === "string" ? body : JSON.stringify(body),
      ...init,
      headers: { authorization: `Bearer ${await this.token()}`, ...init.headers },
    });
  }

  async http(path: string, body?: unknown, init: RequestInit = {}) {
    const response = await this.fetch(path, body, init);
    const text = await response.text();
    return { status: response.status, text, body: /^\{/.test(text) ? JSON.parse(text) : undefined };
  }
}

const READERS = {
  string: ["get"],
  hash: ["hgetall"],
  list: ["lrange", 0, -1],
  set: ["smembers"],
  zset: ["zrange", 0, -1],
  stream: ["xrange", "-", "+"],
};

export async function storedMessages(stack: Stack, stream: string): Promise<string[]> {
  const { streams } = await stack.nats.jetstreamManager();
  const { first_seq, last_seq } = (await streams.info(stream)).state;
  const texts: string[] = [];
  for (let seq = Math.max(first_seq, 1); seq <= last_seq; seq++) {
    const message = await streams.getMessage(stream, { seq }).catch(() => undefined);
    if (message) texts.push(message.string());
  }
  return texts;
}

/** The files, Redis keys and streams that hold `words`. The brokers' own files are not read. */
export async function placesWith(stack: Stack, words: string): Promise<string[]> {
  const places: string[] = [];
  for (const entry of readdirSync(stack.home, { recursive: true, withFileTypes: true })) {
    const path = join(entry.parentPath, entry.name);
    if (!entry.isFile() || path.startsWith(join(stack.home, "brokers"))) continue;
    if (`${path} ${readFileSync(path, "utf8")}`.includes(words)) places.push(`file ${path}`);
  }
  for (const key of await allKeys(stack.redis)) {
    const [command, ...args] = READERS[await stack.redis.type(key)] ?? [];
    if (command && JSON.stringify(await stack.redis[command](key, ...args))?.includes(words))
      places.push(`redis ${key}`);
  }
  for (const stream of Object.values(STREAMS)) {
    if ((await storedMessages(stack, stream)).some((text) => text.includes(words))) places.push(`stream ${stream}`);
  }
  return places;
}
