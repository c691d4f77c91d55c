import { compressionNote, planCompression } from "#context";
import type { ChatMessage } from "#protocol";
import { emit } from "./emit.ts";
import { keepsHistory } from "./end.ts";
import type { Session } from "./session.ts";
import type { Preferences } from "./state.ts";

export function isWithheld({ withheld = [] }: Preferences, seq: number): boolean {
  return withheld.some(([from, to]) => seq >= from && seq < to);
}

/** The finished turns that the model may be shown, and the summary that goes before them. */
export function earlierContext(session: Session): { messages: ChatMessage[]; summary: string } {
  if (!keepsHistory(session)) return { messages: [], summary: "" };
  const { preferences, turn, summary } = session.state;
  const end = turn?.suspectFrom ?? session.settled;
  const messages = session.history.filter(
    (_, index) => session.skip + index < end && !isWithheld(preferences, session.skip + index),
  );
  return { messages, summary: turn?.suspectFrom === 0 ? "" : summary };
}

export function turnMessages(session: Session): ChatMessage[] {
  return session.history.slice(session.settled - session.skip);
}

/** Drops the older half of the Turns, never any of the open one. Returns whether it could. */
export function compress(session: Session, reason: "proactive_budget" | "llm_retry"): boolean {
  if (!keepsHistory(session)) return false;
  const drop = Math.min(planCompression([...session.history])?.drop ?? 0, session.settled - session.skip);
  if (drop === 0) return false;
  session.forget(session.skip + drop);
  session.state.summary = compressionNote(session.state.summary, drop);
  emit(session, "agent.context.compress", {
    Reason: reason,
    DroppedMessages: drop,
    RemainingMessages: session.history.length,
  });
  return true;
}

export function clearHistory(session: Session): void {
  const { state } = session;
  session.forget(session.end);
  session.draft.cleared = true;
  state.summary = "";
  state.generation++;
  state.preferences.withheld = undefined;
  state.preferences.rejectedFrom = undefined;
}

/**
 * Called when the provider rejects a request outright. One rejection is reported as it is. A second turn rejected in
 * a row suggests that a stored message is the cause, which would break the session for good; so the request is tried
 * without the rejected turns, and then without any earlier ones. Returns whether there is such a request left to try.
 */
export function suspectHistory(session: Session): boolean {
  const { turn } = session;
  const { preferences, summary } = session.state;
  const { rejectedFrom } = preferences;
  const hasEarlier = turn.start > session.skip || summary !== "";
  if (rejectedFrom === undefined || turn.iteration > 0 || !hasEarlier || turn.suspectFrom === 0) {
    preferences.rejectedFrom ??= turn.start;
    return false;
  }
  turn.suspectFrom = turn.suspectFrom === undefined && rejectedFrom < turn.start ? rejectedFrom : 0;
  return true;
}
