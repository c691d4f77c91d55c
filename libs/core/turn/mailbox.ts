import type { SteeringMode } from "#core/protocol";
import { isQueued, type Letter, type MessageLetter, type Origin, type Queued, sameChat } from "./letters.ts";
import type { Session } from "./session.ts";

type Message = Letter & MessageLetter;

export function steeringMode(session: Session): SteeringMode {
  return session.state.preferences.steeringMode ?? session.config.agents.defaults.steering_mode;
}

/**
 * What one poll takes. It stops at a command or at another chat's message, which get turns of their own, so nothing
 * overtakes them. Late results are passed over: they must not make a turn skip its tools.
 */
function dequeue(session: Session, origin: Origin): Message[] {
  const messages: Message[] = [];
  for (const letter of session.mailbox.filter(isQueued)) {
    if (letter.kind === "command") break;
    if (letter.source === "system") continue;
    if (!sameChat(letter.origin, origin)) break;
    messages.push(letter);
  }
  return steeringMode(session) === "all" ? messages : messages.slice(0, 1);
}

export function pendingSteering(session: Session): Message[] {
  return dequeue(session, session.origin);
}

/** Steering that was sent to an idle session waits for a message or for `continue`. */
export function isParked(letter: Queued): boolean {
  return letter.kind === "message" && letter.source === "steer" && !letter.duringTurn;
}

export type Opening =
  | { kind: "command"; letter: Extract<Queued, { kind: "command" }> }
  /** `continued`: the messages waited behind an earlier turn, and the first poll is left out. */
  | { kind: "begin_turn"; letters: Message[]; continued: boolean };

/** What an actor with no open turn does next. */
export function nextOpening(session: Session): Opening | undefined {
  const queued = session.mailbox.filter(isQueued);
  const continuing = queued.some((letter) => letter.id === session.state.continueThrough);
  const wakesTurn = queued.some((letter) => letter.kind === "message" && !isParked(letter));
  const head = continuing || wakesTurn ? queued[0] : queued.find((letter) => !isParked(letter));
  if (!head) return undefined;
  if (head.kind === "command") return { kind: "command", letter: head };

  const continued = head.source !== "system" && (continuing || head.duringTurn === true);
  return { kind: "begin_turn", letters: continued ? dequeue(session, head.origin) : [head], continued };
}

/** Lets everything that is queued now run, parked steering too. */
export function continueQueued(session: Session): void {
  session.state.continueThrough = session.mailbox.findLast((letter) => letter.kind === "message")?.id;
}
