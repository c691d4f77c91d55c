import { renderStamp } from "#core/context";
import { type ChatMessage, cutCodePoints, NO_USAGE } from "#core/protocol";
import { emit } from "./emit.ts";
import { endTurn } from "./end.ts";
import { type MailboxItem, needsAnswer, type Origin, type Queued, type Task } from "./mailbox-items.ts";
import type { Session } from "./session.ts";
import { budgetOf, exhaustedLimit, renewBudget } from "./spending.ts";

/** An item with its content as the model will see it: voice transcribed, files named. */
export interface Prepared {
  item: Queued;
  content: string;
  media: string[];
  /** The ids of the later items that were joined to it. */
  joined?: string[];
}

export interface TurnOptions {
  id: string;
  skipSteering: boolean;
  skills?: string[];
  lightModel?: string;
}

/** How much of the user's message the state keeps for `turn.end`. */
const USER_MESSAGE_KEPT = 4000;

const bytes = (text: string): number => Buffer.byteLength(text);

/** Whether all of a session's messages come from one chat, which its system prompt can then name. */
export function isOneChat({ route }: Origin): boolean {
  return route.dimensions.includes("chat");
}

/** A late result comes from nobody, so it has only the time. */
export function stampFor(session: Session, origin: Origin, fromPerson = true): string {
  const { sender_id, sender_name, channel, chat_id } = origin.context;
  const speaker = { ...(fromPerson && { sender_id, sender_name }), ...(!isOneChat(origin) && { channel, chat_id }) };
  return renderStamp(new Date(session.env.now()), speaker);
}

function userMessage(session: Session, { item, content, media, joined = [] }: Prepared): ChatMessage {
  const krill_stamp = stampFor(session, item.origin, needsAnswer(item));
  return {
    role: "user",
    content,
    ...(media.length > 0 && { media }),
    krill_stamp,
    krill_message_ids: [item.id, ...joined],
  };
}

/** Messages in a row become one, unless that would put one person's words in another's mouth. */
function joinBySender(messages: Prepared[]): Prepared[] {
  const joined: Prepared[] = [];
  for (const next of messages) {
    const last = joined.at(-1);
    if (!last || last.item.origin.context.sender_id !== next.item.origin.context.sender_id) joined.push({ ...next });
    else
      Object.assign(last, {
        content: `${last.content}\n${next.content}`,
        media: [...last.media, ...next.media],
        joined: [...(last.joined ?? []), next.item.id],
      });
  }
  return joined;
}

function openTurn(session: Session, origin: Origin, message: ChatMessage, options: TurnOptions): void {
  session.state.origin = session.isSubTurn ? origin : { ...origin, workId: session.state.preferences.workId };
  session.state.turn = {
    id: options.id,
    phase: options.skipSteering ? { kind: "poll", skipSteering: true } : { kind: "poll" },
    startedAt: session.env.now(),
    start: session.end,
    answers: [],
    userMessage: cutCodePoints(message.content, USER_MESSAGE_KEPT),
    iteration: 0,
    attempts: 0,
    usage: NO_USAGE,
    retries: { empty: 0, truncated: 0, overflow: 0 },
    lightModel: options.lightModel,
    skills: options.skills ?? [],
    revealed: {},
    images: [],
    results: [],
    said: [],
    announced: [],
    executions: [],
  };
  emit(session, "agent.turn.start", { UserMessage: message.content, MediaCount: message.media?.length ?? 0 });
  session.append(message);
}

function absorb(session: Session, item: MailboxItem & Queued): void {
  session.take(item);
  if (!needsAnswer(item)) return;
  session.turn.answers.push(item.id);
  session.turn.repeats = undefined;
  session.origin.followUps = undefined;
}

export function beginTurn(session: Session, messages: [Prepared, ...Prepared[]], options: TurnOptions): void {
  const { preferences } = session.state;
  const skills = [...(options.skills ?? []), ...(preferences.armedSkill ? [preferences.armedSkill] : [])];
  preferences.armedSkill = undefined;

  const [first, ...others] = joinBySender(messages).map((message) => userMessage(session, message));
  openTurn(session, messages[0].item.origin, first as ChatMessage, { ...options, skills });
  for (const message of others) session.append(message);
  for (const { item } of messages) absorb(session, item);
  if (session.turn.answers.length > 0) renewBudget(session);
}

export function beginTask(session: Session, task: Task): void {
  Object.assign(session.state, { key: task.id, task });
  openTurn(
    session,
    task.origin,
    { role: "user", content: task.config.systemPrompt, krill_stamp: stampFor(session, task.origin) },
    { id: task.id, skipSteering: true },
  );
  for (const message of task.config.initialMessages ?? []) session.append(message);
  session.effect({
    kind: "set_timer",
    timer: task.id,
    at: session.env.now() + task.timeoutMs,
    post: { to: task.id, letter: { kind: "task_timeout" } },
  });
}

/** The top of the loop: injects what has arrived, then goes on to the model or ends the turn. */
export function poll(session: Session, steering: Prepared[]): void {
  const { turn } = session;
  if (session.state.task?.parentFinished) return endTurn(session, { status: "completed", content: "" });

  // A steering message is paid for by its sender, but does not lift the limit on the turn's tokens.
  if (steering.length > 0) session.state.budget = { ...budgetOf(session), calls: renewBudget(session).calls };
  const limit = exhaustedLimit(session);
  if (limit)
    return endTurn(session, { status: "error", ...limit, rollBack: turn.iteration === 0 && turn.answers.length > 0 });

  const { max_tool_iterations } = session.config.agents.defaults;
  if (turn.iteration >= max_tool_iterations && steering.length === 0 && !turn.interrupt) {
    const content = `I stopped after ${turn.iteration} rounds of tools without an answer. Ask me to go on, or raise max_tool_iterations.`;
    return endTurn(session, { status: "completed", content });
  }

  for (const message of steering) {
    absorb(session, message.item);
    session.append(userMessage(session, message));
  }
  if (steering.length > 0) {
    const TotalContentLen = steering.reduce((sum, { content }) => sum + bytes(content), 0);
    emit(session, "agent.steering.injected", { Count: steering.length, TotalContentLen });
  }
  for (const { text } of turn.results.splice(0)) session.append({ role: "user", content: `[SubTurn Result] ${text}` });
  turn.phase = { kind: "model" };
}
