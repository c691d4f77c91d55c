import { fails, type Reply, type Responder, type Script, type ScriptedRequest } from "./scripted-model.ts";
import type { Stack } from "./stack.ts";
import { until } from "./wait.ts";

/** One conversation on a shared stack, with a script of its own. Its SubTurns use that script too. */
export class Chat {
  readonly requests: ScriptedRequest[] = [];
  readonly unusedReplies: (Reply | Responder)[];
  #sent = 0;

  constructor(
    readonly stack: Stack,
    readonly id: string,
    readonly channel: string,
    readonly script: Script,
  ) {
    this.unusedReplies = Array.isArray(script) ? [...script] : [];
  }

  respond(request: ScriptedRequest) {
    this.requests.push(request);
    const next = Array.isArray(this.script) ? this.unusedReplies.shift() : this.script;
    if (!next) return fails(400, `The script of chat ${this.id} has no reply for request ${this.requests.length}.`);
    return typeof next === "function" ? next(request) : next;
  }

  /** Publishes a message, and returns its id: m1, m2 and so on. */
  send(content: string, fields: object = {}): string {
    const message = { chat_id: this.id, message_id: `m${++this.#sent}`, content, ...fields };
    this.stack.nats.publish(`krill.inbound.${this.channel}`, JSON.stringify(message));
    return String(message.message_id);
  }

  /** Sends a message, and waits until its session has it. */
  async queue(content: string, fields: object = {}) {
    const id = this.send(content, fields);
    await until(`${id} to be queued`, async () => (await this.session()).queued?.some((item) => item.id === id));
    return id;
  }

  /** The final outbound message that names `id`. */
  final(id: string) {
    return until(`the answer to ${id} in ${this.id}`, () =>
      this.finals.find(({ in_reply_to }) => in_reply_to.includes(id)),
    );
  }

  ask(content: string, fields: object = {}) {
    return this.final(this.send(content, fields));
  }

  /** The first outbound message of this chat that fits. */
  shown(fits: (message: any) => boolean) {
    return until(`an outbound message in ${this.id}`, () => this.outbound.find(fits));
  }

  /** The first event of this kind, given without `agent.`, that fits. */
  event(kind: string, fits: (event: any) => boolean = () => true) {
    return until(`${kind} in ${this.id}`, () => this.eventsOf(kind).find(fits));
  }

  eventsOf(kind: string) {
    return this.events.filter((event) => event.kind === `agent.${kind}`);
  }

  get outbound() {
    return this.stack.outbound.filter(({ chat_id, channel }) => chat_id === this.id && channel === this.channel);
  }

  get finals() {
    return this.outbound.filter(({ final }) => final);
  }

  get events() {
    return this.stack.events.filter(({ scope }) => scope.chat_id === this.id);
  }

  /** The contents of the tool messages in the latest request. */
  get toolResults(): string[] {
    return (this.requests.at(-1)?.messages ?? []).filter(({ role }) => role === "tool").map(({ content }) => content);
  }

  async key(): Promise<string> {
    return (await this.stack.control("route", { channel: this.channel, chat_id: this.id })).session_key;
  }

  async control(verb: string, fields: object = {}) {
    return this.stack.control(verb, { session_key: await this.key(), ...fields });
  }

  session() {
    return this.control("session");
  }

  /** The stored history, as `role: content` lines. */
  async history(): Promise<string[]> {
    return (await this.session()).history.map(({ role, content }) => `${role}: ${content}`);
  }
}

/** A request's messages after the system prompt, as `role: content` lines. */
export function transcript(request: ScriptedRequest | undefined): string[] {
  return (request?.messages ?? [])
    .filter(({ role }) => role !== "system")
    .map(({ role, content }) => `${role}: ${content ?? ""}`);
}

export function lastText(request: ScriptedRequest): string {
  return String(request.messages.at(-1)?.content ?? "");
}
