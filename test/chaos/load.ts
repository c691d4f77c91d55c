import { setTimeout as sleep } from "node:timers/promises";
import type { Stack } from "../support/stack.ts";
import { PLANS } from "./model.ts";
import { dice } from "./random.ts";

const MESSAGES_PER_CHAT = 12;
const REQUEST_MS = 1500;

/** People in chats, as an integration would carry them: they write, add corrections, approve, and wait for answers. */
export class Load {
  /** Ids that NATS has acknowledged. */
  readonly sent: string[] = [];
  /** The outbound stream, as far as it has been read. */
  readonly outbound: any[] = [];
  readonly denied = new Set<string>();
  /** No more than this many messages are sent, which keeps the load in step with the faults. */
  allowance = 0;
  readonly #answered = new Set<string>();
  #claimed = 0;
  #chats = 0;
  #progressAt = Date.now();
  #stopped = false;
  #reading?: Promise<void>;

  constructor(
    readonly stack: Stack,
    readonly options: { seed: number; messages: number; people: number; patienceMs: number },
  ) {}

  /** Resolves when every message is answered, or nothing has moved for `patienceMs`. */
  async run() {
    this.#reading = this.#readStream();
    await Promise.all(Array.from({ length: this.options.people }, () => this.#person()));
  }

  /** Waits for a condition; false if the run has stalled instead. */
  async reach(condition: () => boolean) {
    while (!condition()) {
      if (this.#stopped || Date.now() - this.#progressAt > this.options.patienceMs) return false;
      await sleep(20);
    }
    return true;
  }

  async readToEnd() {
    const manager = await this.stack.nats.jetstreamManager();
    const { last_seq } = (await manager.streams.info("KRILL_OUTBOUND")).state;
    this.#progressAt = Date.now();
    if (!(await this.reach(() => this.outbound.length >= last_seq))) throw new Error("The outbound stream has a gap.");
  }

  async stop() {
    this.#stopped = true;
    await this.#reading;
  }

  async #person() {
    const { seed, messages } = this.options;
    while (this.#claimed < messages) {
      const chat = `c${++this.#chats}`;
      const roll = dice(seed, chat);
      const unanswered: string[] = [];
      for (let number = 1; number <= MESSAGES_PER_CHAT && this.#claimed < messages; number++) {
        const place = ++this.#claimed;
        if (!(await this.reach(() => place <= this.allowance))) return;
        const id = `${chat}:${number}`;
        const body = JSON.stringify({ chat_id: chat, message_id: id, content: `say ${id} ${roll.pick(PLANS)}` });
        if (!(await this.#publish(body))) return;
        this.sent.push(id);
        unanswered.push(id);
        if (roll.chance(0.03)) await this.#publish(body);

        // Not waiting makes the next message steer the turn.
        if (roll.chance(0.3) && unanswered.length < 4) await sleep(roll.between(0, 150));
        else if (!(await this.#answers(unanswered.splice(0)))) return;
      }
      if (!(await this.#answers(unanswered))) return;
    }
  }

  #answers(ids: string[]) {
    return this.reach(() => ids.every((id) => this.#answered.has(id)));
  }

  #publish(body: string) {
    const jetstream = this.stack.nats.jetstream({ timeout: REQUEST_MS });
    return this.#retry(() => jetstream.publish("krill.inbound.chaos", body));
  }

  async #retry(attempt: () => Promise<unknown>) {
    for (const deadline = Date.now() + this.options.patienceMs; Date.now() < deadline && !this.#stopped; ) {
      if (await attempt().catch(() => false)) return true;
      await sleep(100);
    }
    return false;
  }

  /** By sequence number, so that no consumer's state stands between the stream and the checker. */
  async #readStream() {
    const manager = await this.stack.nats.jetstreamManager({ checkAPI: false, timeout: REQUEST_MS });
    while (!this.#stopped) {
      const stored = await manager.streams
        .getMessage("KRILL_OUTBOUND", { seq: this.outbound.length + 1 })
        .catch(() => {});
      if (!stored) {
        await sleep(20);
        continue;
      }
      const message = stored.json<any>();
      this.outbound.push(message);
      this.#progressAt = Date.now();
      if (message.final) for (const id of message.in_reply_to) this.#answered.add(id);
      if (message.kind === "approval") void this.#decide(message);
    }
  }

  async #decide({ session_key, approval_id, arguments: { key } }) {
    const approved = dice(this.options.seed, key).chance(0.8);
    if (!approved) this.denied.add(key);
    const body = JSON.stringify({ session_key, approval_id, approved });
    await this.#retry(async () => {
      const reply = (await this.stack.nats.request("krill.control.approve", body, { timeout: REQUEST_MS })).json<any>();
      return reply.ok || reply.code === "unknown_approval";
    });
  }
}
