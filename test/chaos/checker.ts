// Judges a run from what an outsider can see. It shares no code with the product.

/** What a person wrote. Krill may refuse a `flood` for its number and a `large` message for its size, and must stop a `runaway`. */
export interface Sent {
  id: string;
  kind: "plain" | "large" | "flood" | "runaway" | "command";
}

/** What one request of a root turn showed the model. */
export interface Sight {
  /** The numbers of the chat's messages, as they stood in the history. */
  numbers: number[];
  /** The numbers of those that its summary covers. */
  summarised: number[];
  /** Whether it said that something is left out. */
  announced: boolean;
  answers: string[];
  /** What the model answered, unless it called a tool. */
  answer?: string;
}

/** A tool call of which the model was told that its outcome is unknown. */
export interface UnknownOutcome {
  key: string;
  askedAt: number;
  toldAt: number;
}

/** A time for which an executor was dead, frozen or cut off from both brokers. */
export interface Absence {
  pid: number;
  from: number;
  to: number;
  /** No fault did it: the machine gave it no core. */
  byMachine?: true;
}

/** All that is known of one chat. */
export class Evidence {
  sent: Sent[] = [];
  finals: { kind: string; in_reply_to: string[]; content: string; code?: string }[] = [];
  sights: Sight[] = [];
  /** One for each time that a tool ran. */
  effects: { key: string; pid: number }[] = [];
  denied: string[] = [];
  unknownOutcomes: UnknownOutcome[] = [];
  /** Results that no tool of the run gives when all is well. */
  strangeResults: string[] = [];
  /** How many requests the model got for the chat, those of SubTurns included. */
  modelCalls = 0;
  /** How many messages of a flood were answered while this chat waited for one answer. */
  overtakenBy = 0;
}

/** A key that Redis still holds once everything has had time to leave. */
export interface Leftover {
  key: string;
  state?: Record<string, string>;
}

export const MOST_CALLS_PER_MESSAGE = 300;
export const MOST_OVERTAKING = 4000;

function repeats(items: string[]) {
  const seen = new Set<string>();
  return items.filter((item) => seen.size === seen.add(item).size);
}

const numberOf = (id: string) => Number(id.split(":")[1]);
const rises = (numbers: number[]) => numbers.every((number, index) => index === 0 || number > numbers[index - 1]);

/** Each kind of broken promise in one chat, with its cases. */
export function checkChat(evidence: Evidence, absences: Absence[]) {
  const { sent, finals, sights, effects, denied, modelCalls, overtakenBy } = evidence;
  const kinds = new Map(sent.map(({ id, kind }) => [id, kind]));
  const answered = finals.flatMap(({ in_reply_to }) => in_reply_to);
  const answeredOnce = new Set(answered);
  const errors = finals.filter(({ kind }) => kind === "error");
  const failed = new Set(errors.flatMap(({ in_reply_to }) => in_reply_to));
  // A message that got an error may be missing from a request.
  const due = sent.filter(({ id, kind }) => kind !== "command" && !failed.has(id)).map(({ id }) => numberOf(id));
  const shown = new Set(sights.flatMap(({ numbers }) => numbers));
  const replies = finals
    .filter(({ kind, in_reply_to }) => kind === "reply" && in_reply_to.some((id) => kinds.get(id) !== "command"))
    .map(({ content, in_reply_to }) => ({ content, numbers: in_reply_to.map(numberOf) }));

  const outOfOrder: string[] = [];
  const forkedHistories: string[] = [];
  const forgotten: string[] = [];
  for (const { numbers, summarised, announced, answers, answer } of sights) {
    const latest = Math.max(...numbers);
    if (!rises(numbers)) outOfOrder.push(`the model was shown ${numbers}`);

    const missing = due.filter((number) => number < latest && !numbers.includes(number));
    const unexplained = missing.filter((number) => !summarised.includes(number));
    if (unexplained.length > 0 && !announced) forgotten.push(`the model was shown ${numbers} without ${unexplained}`);

    for (const reply of replies) {
      const newest = Math.max(...reply.numbers);
      if (reply.content === answer && newest > latest) forgotten.push(`"${answer}" was written without ${newest}`);
      if (newest < latest && numbers.includes(newest) && !answers.includes(reply.content)) {
        forkedHistories.push(`"${reply.content}" was sent, and the history lacks it`);
      }
    }
  }
  const order = replies.flatMap(({ numbers }) => numbers);
  if (!rises([...new Set(order)])) outOfOrder.push(`the answers came as ${order}`);

  const has = (kind: Sent["kind"], ids: string[]) => ids.some((id) => kinds.get(id) === kind);
  const isExpected = ({ code, in_reply_to }: (typeof errors)[number]) =>
    // Losing several workers on one step ends a turn by design.
    code === "worker_lost" ||
    (code === "context_overflow" && has("large", in_reply_to)) ||
    (code === "message_budget" && sent.some(({ kind }) => kind === "runaway")) ||
    (code === "steering_queue_full" && has("flood", in_reply_to));

  // An executor that is lost before the effect is written leaves no pid, so then any executor counts.
  const isExcused = ({ key, askedAt, toldAt }: UnknownOutcome) => {
    const ranIn = effects.find((effect) => effect.key === key)?.pid;
    return absences.some(({ pid, from, to }) => pid === (ranIn ?? pid) && from <= toldAt && to >= askedAt);
  };

  return {
    lost: [
      ...sent.filter(({ id }) => !answeredOnce.has(id)).map(({ id }) => `${id} has no answer`),
      ...sent
        .filter(({ id }) => answeredOnce.has(id) && due.includes(numberOf(id)) && !shown.has(numberOf(id)))
        .map(({ id }) => `${id} never reached the model`),
    ],
    answeredTwice: repeats(answered),
    repeatedEffects: repeats(effects.map(({ key }) => key)),
    deniedEffects: effects.map(({ key }) => key).filter((key) => denied.includes(key)),
    needlessUnknowns: evidence.unknownOutcomes.filter((outcome) => !isExcused(outcome)).map(({ key }) => key),
    outOfOrder,
    forkedHistories,
    forgotten,
    unbounded: modelCalls > MOST_CALLS_PER_MESSAGE * sent.length ? [`${modelCalls} model calls`] : [],
    starved: overtakenBy > MOST_OVERTAKING ? [`it waited while ${overtakenBy} messages of a flood were answered`] : [],
    unexpectedErrors: [
      ...errors
        .filter((error) => !isExpected(error))
        .map(({ in_reply_to, code, content }) => `${in_reply_to} ${code}: ${content}`),
      ...evidence.strangeResults,
    ],
  };
}

export function checkLeftovers(leftovers: Leftover[]) {
  const isStuck = ({ state }: Leftover) => state !== undefined && state.status !== "idle";
  const describe = ({ key, state }: Leftover) => `${key} ${JSON.stringify(state) ?? ""}`;
  return {
    stuck: leftovers.filter(isStuck).map(describe),
    leakedKeys: leftovers.filter((left) => !isStuck(left)).map(describe),
  };
}

/** A firing is the message id of a job's answer: `cron-<job>-<due time>`. */
export function checkSchedules(jobs: { once: string[]; stalled: string[]; firings: string[] }, periodMs: number) {
  const runs = jobs.firings.map((id) => ({ id, job: id.split("-")[1], dueAt: Number(id.split("-")[2]) }));
  const follows = (run: (typeof runs)[number], index: number) =>
    runs.slice(0, index).some(({ job, dueAt }) => job === run.job && run.dueAt < dueAt + periodMs);
  return {
    missedJobs: [...jobs.once.filter((id) => !runs.some(({ job }) => job === id)), ...jobs.stalled],
    doubledJobs: runs.filter(follows).map(({ id }) => id),
  };
}

export type ViolationKind =
  | "misbilled"
  | keyof ReturnType<typeof checkSchedules>
  | keyof ReturnType<typeof checkChat>
  | keyof ReturnType<typeof checkLeftovers>;
/** Only the kinds that have cases, so that a clean run is `{}`. */
export type Violations = Partial<Record<ViolationKind, string[]>>;
