// A model may make the same failing call for as long as it is let. Polling whose output changes is no repeat.
import { sha256 } from "#core/protocol";
import type { TurnFailure } from "./spending.ts";
import type { Turn } from "./state.ts";

const WARN_AT = 3;
const STOP_AT = 8;

/** Counts the outcome of the present call. Returns a line to add to its result, which is empty at first. */
export function countOutcome(turn: Turn, text: string, failed: boolean): string {
  const call = turn.phase.kind === "tools" ? turn.phase.calls[0]?.function : undefined;
  const outcome = sha256(JSON.stringify([call?.name, call?.arguments, text])).slice(0, 12);
  const repeats = turn.repeats ?? {};
  turn.repeats = repeats;
  if (!failed) {
    // Something new has worked, such as an edit between two runs of a test, so the failures before it count no more.
    if (!(outcome in repeats)) for (const known of Object.keys(repeats)) repeats[known] = 0;
    repeats[outcome] = 0;
    return "";
  }
  const count = (repeats[outcome] ?? 0) + 1;
  repeats[outcome] = count;
  if (count >= STOP_AT) turn.stuckOn = call?.name;
  return count >= WARN_AT
    ? `\n[This call has failed in the same way ${count} times. Try something else, or tell the user.]`
    : "";
}

/** What the user is told when the turn ends for it. */
export function stuckNotice({ stuckOn, executions }: Turn): TurnFailure["message"] {
  const cause = executions.findLast(({ name }) => name === stuckOn)?.error_summary;
  return `I stopped, because the tool "${stuckOn}" failed in the same way ${STOP_AT} times${cause ? `: ${cause.trim()}` : "."}\nTell me how to go on.`;
}
