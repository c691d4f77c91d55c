// One stored message that a provider rejects would break its session for good. These steps find it and leave it out.
// Nothing is left out until the provider has taken the request without it and then refused the whole once more.
import { turnStarts } from "#core/context";
import { sha256 } from "#core/protocol";
import { emit } from "./emit.ts";
import { say, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";

/** `suspectFrom` for a request without any earlier message, and without the summary. */
export const EVERYTHING = -1;

/**
 * Called when the provider rejects a request outright. One rejection is reported as it is. After a second turn in a row,
 * ever more of the newest turns are left out on trial. Returns whether there is a request left to try.
 */
export function suspectHistory(session: Session): boolean {
  const { turn } = session;
  const { preferences } = session.state;
  if (turn.confirmFrom !== undefined) {
    withhold(session, turn.confirmFrom);
    return true;
  }
  const { rejectedFrom } = preferences;
  preferences.rejectedFrom ??= turn.start;
  if (rejectedFrom === undefined || turn.iteration > 0) return false;
  turn.suspectFrom = trials(session, rejectedFrom).find((from) => from < (turn.suspectFrom ?? turn.start));
  return turn.suspectFrom !== undefined;
}

/** Where to cut: at the rejected turns, then 1, 2, 4 and so on before them, and last of all before the summary. */
function trials(session: Session, rejectedFrom: number): number[] {
  const { history, skip, state } = session;
  const starts = turnStarts(history)
    .map((index) => skip + index)
    .filter((seq) => seq < rejectedFrom)
    .reverse();
  const doubling = starts.filter((_, index) => Number.isInteger(Math.log2(index + 1)));
  return [Math.max(rejectedFrom, skip), ...doubling, skip, ...(state.summary ? [EVERYTHING] : [])];
}

/** Called when the provider takes a request. Returns whether it was a trial, whose reply is not used. */
export function endsTrial(session: Session): boolean {
  const { turn } = session;
  turn.confirmFrom = turn.suspectFrom;
  turn.suspectFrom = undefined;
  if (turn.confirmFrom === undefined) session.state.preferences.rejectedFrom = undefined;
  return turn.confirmFrom !== undefined;
}

function withhold(session: Session, from: number): void {
  const { turn, skip } = session;
  const { preferences, summary } = session.state;
  const first = Math.max(from, skip);
  const stillVisible = (preferences.withheld ?? []).filter(([, to]) => to > skip);
  preferences.withheld = [...stillVisible, [first, turn.start]];
  if (from === EVERYTHING) preferences.withheldSummary = sha256(summary);
  preferences.rejectedFrom = undefined;
  turn.confirmFrom = undefined;
  session.draft.edited = true;

  const DroppedMessages = turn.start - first;
  emit(session, "agent.context.compress", {
    Reason: "provider_refused",
    DroppedMessages,
    RemainingMessages: session.history.length - DroppedMessages,
  });
  const what =
    from === EVERYTHING
      ? "the earlier conversation"
      : `${DroppedMessages} earlier message${DroppedMessages === 1 ? "" : "s"}`;
  const notice = `The model's provider refuses to be shown ${what}, so I am going on without. Nothing is deleted: /switch model to <name> tries the whole history again.`;
  say(session, turnAddressee(session), notice, { raw: { message_kind: "notice" } });
}

/** For a new model, or an empty history. */
export function forgetRefusals({ state: { preferences } }: Session): void {
  Object.assign(preferences, { withheld: undefined, withheldSummary: undefined, rejectedFrom: undefined });
}
