import { setTimeout as sleep } from "node:timers/promises";
import type { Stack } from "../support/stack.ts";
import type { Sent } from "./checker.ts";
import { LARGE_PLANS, PLANS } from "./model.ts";
import { type Dice, dice } from "./random.ts";
import type { RunRecord } from "./record.ts";
import { SCHEDULES_CHANNEL, ScheduleLoad } from "./schedules.ts";

const MESSAGES_PER_CHAT = 12;
const REQUEST_MS = 1500;
const READ_EVERY_MS = 25;
const READ_AT_ONCE = 200;
/** Long enough for a session to leave Redis, so that its next message loads it from the archive. */
const PAUSE_MS = 1300;

export interface LoadOptions {
  seed: number;
  messages: number;
  people: number;
  patienceMs: number;
  /** Adds large messages, large tool calls and chats with a small window. */
  large: boolean;
}

/** People in chats, as an integration would carry them: they write, add corrections, approve, and wait for answers. */
export class Load {
  /** How many of the people's messages NATS has acknowledged. */
  sent = 0;
  approvals = 0;
  /** No more than this many messages are sent, which keeps the load in step with the faults. */
  allowance = 0;
  readonly answered = new Set<string>();
  readonly schedules: ScheduleLoad;
  #claimed = 0;
  #chats = 0;
  #read = 0;
  #progressAt = Date.now();
  #stopped = false;
  #reading?: Promise<void>;
  readonly #waiting: (() => void)[] = [];

  constructor(
    readonly stack: Stack,
    readonly record: RunRecord,
    readonly options: LoadOptions,
  ) {
    this.schedules = new ScheduleLoad(stack);
  }

  /** Resolves when every message is answered or given up on. */
  async run() {
    this.#progressAt = Date.now();
    this.#reading = this.#readStream();
    await Promise.all(Array.from({ length: this.options.people }, () => this.#person()));
  }

  /** Waits for a condition; false if the patience has run out, counted from `since` or else from the last answer. */
  async reach(condition: () => boolean, since?: number) {
    while (!condition()) {
      if (this.#stopped || Date.now() - (since ?? this.#progressAt) > this.options.patienceMs) return false;
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    return true;
  }

  newChat(prefix: string) {
    return `${prefix}${++this.#chats}`;
  }

  /** Publishes a message until NATS has it, and returns whether it does. */
  async send(id: string, content: string, kind: Sent["kind"], times = 1) {
    const body = JSON.stringify({ chat_id: id.split(":")[0], message_id: id, content });
    const jetstream = this.stack.nats.jetstream({ timeout: REQUEST_MS });
    for (let time = 0; time < times; time++) {
      if (!(await this.#retry(() => jetstream.publish("krill.inbound.chaos", body)))) return false;
      if (time === 0) this.record.of(id).sent.push({ id, kind });
    }
    return true;
  }

  answers(ids: string[]) {
    return this.reach(() => ids.every((id) => this.answered.has(id)), Date.now());
  }

  async readToEnd() {
    const manager = await this.stack.nats.jetstreamManager();
    const { last_seq } = (await manager.streams.info("KRILL_OUTBOUND")).state;
    if (!(await this.reach(() => this.#read >= last_seq, Date.now())))
      throw new Error("The outbound stream has a gap.");
  }

  async stop() {
    this.#stopped = true;
    await Promise.all([this.#reading, this.schedules.stop()]);
  }

  async #person() {
    while (this.#claimed < this.options.messages && this.#isMoving()) {
      const chat = this.newChat("c");
      await this.#converse(chat, dice(this.options.seed, chat));
      if (!this.#stopped) this.record.judge(chat);
    }
  }

  #isMoving() {
    return !this.#stopped && Date.now() - this.#progressAt <= this.options.patienceMs;
  }

  async #converse(chat: string, roll: Dice) {
    const { messages, large } = this.options;
    const unanswered: string[] = [];
    for (let number = 1; number <= MESSAGES_PER_CHAT && this.#claimed < messages; number++) {
      const place = ++this.#claimed;
      if (!(await this.reach(() => place <= this.allowance))) return;
      const id = `${chat}:${number}`;
      const [content, kind] = compose(id, roll, large);
      if (!(await this.send(id, content, kind, roll.chance(0.03) ? 2 : 1))) return;
      this.sent++;
      unanswered.push(id);

      // Not waiting makes the next message steer the turn.
      if (roll.chance(0.3) && unanswered.length < 4) await sleep(roll.between(0, 150));
      else if (!(await this.answers(unanswered.splice(0)))) return;
      else if (roll.chance(0.05)) await sleep(PAUSE_MS);
    }
    await this.answers(unanswered);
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
    const { streams } = await this.stack.nats.jetstreamManager({ checkAPI: false, timeout: REQUEST_MS });
    const readMore = async () => {
      const length = Math.min((await streams.info("KRILL_OUTBOUND")).state.last_seq - this.#read, READ_AT_ONCE);
      const seqs = Array.from({ length }, (_, index) => this.#read + index + 1);
      return Promise.all(seqs.map((seq) => streams.getMessage("KRILL_OUTBOUND", { seq })));
    };
    while (!this.#stopped) {
      await sleep(READ_EVERY_MS);
      for (const stored of await readMore().catch(() => [])) this.#take(stored.json());
      for (const resolve of this.#waiting.splice(0)) resolve();
    }
  }

  #take(message: any) {
    const { chat_id, final, kind, in_reply_to, content, code } = message;
    this.#read++;
    // Jobs go on while the chats are stuck, so they are no progress.
    if (message.channel === SCHEDULES_CHANNEL) return void this.schedules.firings.push(...in_reply_to);
    this.#progressAt = Date.now();
    if (kind === "approval") void this.#decide(message);
    if (!final) return;
    this.record.of(chat_id).finals.push({ kind, in_reply_to, content, code });
    for (const id of in_reply_to) this.answered.add(id);
  }

  async #decide({ session_key, approval_id, arguments: { key } }) {
    this.approvals++;
    const approved = dice(this.options.seed, key).chance(0.8);
    if (!approved) this.record.of(key).denied.push(key);
    const body = JSON.stringify({ session_key, approval_id, approved });
    await this.#retry(async () => {
      const reply = (await this.stack.nats.request("krill.control.approve", body, { timeout: REQUEST_MS })).json<any>();
      return reply.ok || reply.code === "unknown_approval";
    });
  }
}

function compose(id: string, roll: Dice, large: boolean): [content: string, kind: Sent["kind"]] {
  if (large && id.endsWith(":1") && roll.chance(0.25)) return ["/switch model to small", "command"];
  const text = `say ${id} ${roll.pick(large && roll.chance(0.03) ? LARGE_PLANS : PLANS)}`;
  if (!large || !roll.chance(0.03)) return [text, "plain"];
  // About 6, 40 and 300 KB: these fit both windows, the larger one, and neither.
  return [text + "\na line of a pasted log".repeat(roll.pick([250, 1700, 1700, 13_000])), "large"];
}
