import { compressionNote, planCompression } from "#core/context";
import { type ChatMessage, sha256 } from "#core/protocol";
import { cancelChildren } from "./children.ts";
import { emit } from "./emit.ts";
import { keepsHistory } from "./end.ts";
import { disownEarlierWork } from "./follow-up.ts";
import { EVERYTHING, forgetRefusals } from "./refusals.ts";
import type { Session } from "./session.ts";
import type { Preferences } from "./state.ts";

const WITHHELD_NOTE = "[Note: the provider refused some earlier messages, so they are missing from this conversation.]";

export function isWithheld({ withheld = [] }: Preferences, seq: number): boolean {
  return withheld.some(([from, to]) => seq >= from && seq < to);
}

/** The finished turns that the model may be shown, and the summary that goes before them, which names any gap. */
export function earlierContext(session: Session): { messages: ChatMessage[]; summary: string } {
  if (!keepsHistory(session)) return { messages: [], summary: "" };
  const { preferences, turn, summary } = session.state;
  const end = turn?.suspectFrom ?? session.finishedEnd;
  const messages = session.history.filter(
    (_, index) => session.skip + index < end && !isWithheld(preferences, session.skip + index),
  );
  const { withheldSummary } = preferences;
  const hidesSummary = end === EVERYTHING || (withheldSummary !== undefined && withheldSummary === sha256(summary));
  const hasGap = hidesSummary || messages.length < session.finishedEnd - session.skip;
  return { messages, summary: [!hidesSummary && summary, hasGap && WITHHELD_NOTE].filter(Boolean).join("\n") };
}

export function turnMessages(session: Session): ChatMessage[] {
  return session.history.slice(session.finishedEnd - session.skip);
}

/** Drops the older half of the Turns, never any of the open one. Returns whether it could. */
export function compress(session: Session, reason: "proactive_budget" | "llm_retry"): boolean {
  if (!keepsHistory(session)) return false;
  const drop = Math.min(planCompression([...session.history])?.drop ?? 0, session.finishedEnd - session.skip);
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
  cancelChildren(session);
  disownEarlierWork(session);
  forgetRefusals(session);
}
