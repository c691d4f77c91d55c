import { closeSync, openSync, readFileSync } from "node:fs";
import { Bill } from "./bill.ts";
import { type Absence, checkChat, Evidence, type ViolationKind, type Violations } from "./checker.ts";

/** The evidence of a run, chat by chat. A chat is judged when it ends, and again when the run does. */
export class RunRecord {
  readonly chats = new Map<string, Evidence>();
  readonly absences: Absence[] = [];
  readonly bill = new Bill();
  readonly violations: Violations = {};
  readonly #severed = { redis: [] as Absence[], nats: [] as Absence[] };
  readonly #reported = new Set<string>();
  readonly #effects: number;
  #unread = "";

  constructor(
    effectsFile: string,
    readonly onViolation?: (kind: ViolationKind, text: string) => void,
  ) {
    this.#effects = openSync(effectsFile, "a+");
  }

  /** Takes a chat's id, or a message id or an effect's key, which start with one. */
  of(id: string) {
    const [chat] = id.split(":");
    if (!this.chats.has(chat)) this.chats.set(chat, new Evidence());
    return this.chats.get(chat) as Evidence;
  }

  /** An executor is without one broker. It counts as absent only while it is without the other too. */
  sever(broker: "redis" | "nats", span: Absence) {
    this.#severed[broker].push(span);
    for (const other of this.#severed[broker === "redis" ? "nats" : "redis"]) {
      const both = { pid: span.pid, from: Math.max(span.from, other.from), to: Math.min(span.to, other.to) };
      if (other.pid === span.pid && both.from <= both.to) this.absences.push(both);
    }
  }

  judge(chat: string) {
    this.#readEffects();
    this.report(checkChat(this.of(chat), this.absences), `${chat}: `);
  }

  report(found: Violations, prefix = "") {
    for (const [kind, cases] of Object.entries(found) as [ViolationKind, string[]][]) {
      for (const text of cases.map((one) => prefix + one)) {
        if (this.#reported.size === this.#reported.add(kind + text).size) continue;
        this.violations[kind] = [...(this.violations[kind] ?? []), text];
        this.onViolation?.(kind, text);
      }
    }
  }

  /** The sum of `count` over all chats. */
  total(count: (evidence: Evidence) => number) {
    return [...this.chats.values()].reduce((sum, evidence) => sum + count(evidence), 0);
  }

  close() {
    closeSync(this.#effects);
  }

  #readEffects() {
    // Reading by descriptor goes on from where the last read ended.
    const lines = (this.#unread + readFileSync(this.#effects, "utf8")).split("\n");
    this.#unread = lines.pop() as string;
    for (const [key, ...numbers] of lines.map((line) => line.split(" "))) {
      const [pid, from, to] = numbers.map(Number);
      if (key === "frozen") this.absences.push({ pid, from, to, byMachine: true });
      else this.of(key).effects.push({ key, pid });
    }
  }
}
