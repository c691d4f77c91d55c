import { isDeepStrictEqual } from "node:util";
import type { SteeringMode } from "#core/protocol";
import { isQueued, type MailboxItem, type MessageItem, type Origin, type Queued, sameChat } from "./mailbox-items.ts";
import type { Session } from "./session.ts";

type Message = MailboxItem & MessageItem;

export function steeringMode(session: Session): SteeringMode {
  return session.state.preferences.steeringMode ?? session.config.agents.defaults.steering_mode;
}

/**
 * What one poll takes. It stops at a command, and at a message of another chat or with another request. Those get turns
 * of their own, so nothing overtakes them. Late results are passed over: they must not make a turn skip its tools.
 */
function dequeue(session: Session, origin: Origin): Message[] {
  const messages: Message[] = [];
  for (const item of session.mailbox.filter(isQueued)) {
    if (item.kind === "command") break;
    if (item.source === "system") continue;
    if (!sameChat(item.origin, origin)) break;
    if (item.source !== "steer" && !isDeepStrictEqual(item.origin.request, origin.request)) break;
    messages.push(item);
  }
  return steeringMode(session) === "all" ? messages : messages.slice(0, 1);
}

export function pendingSteering(session: Session): Message[] {
  return dequeue(session, session.origin);
}

/** Steering that was sent to an idle session waits for a message or for `continue`. */
export function isParked(item: Queued): boolean {
  return item.kind === "message" && item.source === "steer" && !item.duringTurn;
}

export type Opening =
  | { kind: "command"; item: Extract<Queued, { kind: "command" }> }
  /** `continued`: the messages waited behind an earlier turn, and the first poll is left out. */
  | { kind: "begin_turn"; items: Message[]; continued: boolean };

/** What an actor with no open turn does next. */
export function nextOpening(session: Session): Opening | undefined {
  const queued = session.mailbox.filter(isQueued);
  const continuing = queued.some((item) => item.id === session.state.continueThrough);
  const wakesTurn = queued.some((item) => item.kind === "message" && !isParked(item));
  const head = continuing || wakesTurn ? queued[0] : queued.find((item) => !isParked(item));
  if (!head) return undefined;
  if (head.kind === "command") return { kind: "command", item: head };

  const continued = head.source !== "system" && (continuing || head.duringTurn === true);
  return { kind: "begin_turn", items: continued ? dequeue(session, head.origin) : [head], continued };
}

/** Lets everything that is queued now run, parked steering too. */
export function continueQueued(session: Session): void {
  session.state.continueThrough = session.mailbox.findLast((item) => item.kind === "message")?.id;
}
