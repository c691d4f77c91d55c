// Judges a run from what an outsider can see. It shares no code with the product.
import type { Sight } from "./model.ts";

export interface Evidence {
  sent: string[];
  outbound: any[];
  sights: Sight[];
  /** One key for each time that a tool ran. */
  effects: string[];
  denied: Set<string>;
  /** What Redis still holds once everything has had time to leave. */
  leftovers: { key: string; state?: Record<string, string> }[];
}

function repeats(items: string[]) {
  const seen = new Set<string>();
  return items.filter((item) => seen.size === seen.add(item).size);
}

const numberOf = (id: string) => Number(id.split(":")[1]);

/** Each kind of broken promise, with its cases. */
export function check({ sent, outbound, sights, effects, denied, leftovers }: Evidence) {
  const finals = outbound.filter(({ final }) => final);
  const answered = finals.flatMap(({ in_reply_to }) => in_reply_to);
  const answeredOnce = new Set(answered);
  const failed = new Set(finals.filter(({ kind }) => kind === "error").flatMap(({ in_reply_to }) => in_reply_to));
  const shown = new Set(sights.flatMap(({ chat, numbers }) => numbers.map((number) => `${chat}:${number}`)));

  const disordered = new Set<string>();
  const forked = new Set<string>();
  const repliesOf = new Map<string, any[]>();
  for (const reply of finals.filter(({ kind }) => kind === "reply")) {
    repliesOf.set(reply.chat_id, [...(repliesOf.get(reply.chat_id) ?? []), reply]);
  }
  for (const { chat, numbers, answers } of sights) {
    // A message that got an error may be missing. Every other one before the latest must be there, once and in order.
    const latest = Math.max(...numbers);
    const counts = (number: number) => !failed.has(`${chat}:${number}`);
    const due = Array.from({ length: latest }, (_, index) => index + 1).filter(counts);
    if (String(numbers.filter(counts)) !== String(due)) disordered.add(`${chat} showed the model ${numbers}`);

    for (const { content, in_reply_to } of repliesOf.get(chat) ?? []) {
      const earlier = in_reply_to.length > 0 && in_reply_to.every((id) => numberOf(id) < latest);
      if (earlier && !answers.includes(content)) forked.add(`${chat} was sent "${content}", which its history lacks`);
    }
  }
  for (const [chat, replies] of repliesOf) {
    const order = replies.flatMap(({ in_reply_to }) => in_reply_to.map(numberOf));
    if (order.some((number, index) => number < order[index - 1])) disordered.add(`${chat} was answered as ${order}`);
  }

  const isStuck = ({ state }: Evidence["leftovers"][number]) => state !== undefined && state.status !== "idle";
  return {
    lost: sent.filter((id) => !answeredOnce.has(id) || !(shown.has(id) || failed.has(id))),
    answeredTwice: repeats(answered),
    repeatedEffects: repeats(effects),
    deniedEffects: effects.filter((key) => denied.has(key)),
    outOfOrder: [...disordered],
    forkedHistories: [...forked],
    stuck: leftovers.filter(isStuck).map(({ key, state }) => `${key} ${JSON.stringify(state)}`),
    leakedKeys: leftovers
      .filter((left) => !isStuck(left))
      .map(({ key, state }) => `${key} ${JSON.stringify(state) ?? ""}`),
    // Losing several workers on one step ends a turn by design.
    unexpectedErrors: finals
      .filter(({ kind, code }) => kind === "error" && code !== "worker_lost")
      .map(({ in_reply_to, code, content }) => `${in_reply_to} ${code}: ${content}`),
  };
}

export type Violations = ReturnType<typeof check>;

/** Only the kinds that have cases, so that a clean run is `{}`. */
export function broken(violations: Violations): Partial<Violations> {
  return Object.fromEntries(Object.entries(violations).filter(([, cases]) => cases.length > 0));
}
