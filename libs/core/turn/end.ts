import { resolveAgent } from "#core/config";
import { sha256 } from "#core/protocol";
import { skipCalls } from "./batch.ts";
import { askChildrenToStop, cancelChildren } from "./children.ts";
import { emit, NS_PER_MS } from "./emit.ts";
import { disownEarlierWork, queueFollowUp } from "./follow-up.ts";
import { continueQueued } from "./mailbox.ts";
import { type ChildOutcome, needsAnswer, type Queued, sameChat } from "./mailbox-items.ts";
import { refuse, reply, replyError, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";
import { budgetOf, type TurnFailure } from "./spending.ts";
import { isActive } from "./state.ts";

export type TurnOutcome =
  | { status: "completed"; content: string }
  | ({ status: "error"; rollBack?: boolean | "unanswered" } & TurnFailure)
  | ({ status: "aborted" } & TurnFailure);

export const ABORTED: TurnFailure = { code: "aborted", message: "The turn was stopped. Send a new message to go on." };

export function keepsHistory(session: Session): boolean {
  if (session.state.origin?.scheduled && !session.isSubTurn) return false;
  return session.config.agents.defaults.turn_profile.history.mode !== "off";
}

/** Ends the open turn, whatever its outcome, with exactly one final answer. */
export function endTurn(session: Session, ending: TurnOutcome): void {
  const { turn, state } = session;
  const outcome = inFormat(session, ending);
  const aborted = outcome.status === "aborted";
  if (turn.phase.kind === "tools") skipCalls(session, "ended");
  if (aborted || !keepsHistory(session)) session.rollBack(turn.start);
  else if (outcome.status === "error" && outcome.rollBack) leaveOut(session, outcome.rollBack);

  if (aborted) cancelChildren(session);
  else askChildrenToStop(session, turn.id);
  emitEnd(session, outcome);
  if (state.task) reportToParent(session, outcome);
  else answer(session, outcome);

  for (const { followUp } of aborted ? [] : turn.results) {
    if (followUp) queueFollowUp(session, session.origin, turn.id, "spawn", followUp);
  }
  state.turn = undefined;
  state.origin = { ...session.origin, request: undefined };
  continueQueued(session);
  session.draft.progressed = true;
  session.draft.edited = !state.task;
}

/** However a turn with a `response_format` ends, its reply holds a value that fits. */
function inFormat({ origin, turn }: Session, outcome: TurnOutcome): TurnOutcome {
  const { output } = turn;
  if (!origin.request?.response_format || outcome.status !== "completed") return outcome;
  if (output && "text" in output) return { ...outcome, content: output.text };
  const cause = output ? `${output.error}.${turn.truncated ? " The output limit cut it short." : ""}` : outcome.content;
  return { status: "error", code: "invalid_output", message: `No answer fitted the response_format: ${cause}` };
}

/** Stops the open turn, every SubTurn, and the `queued` messages. Returns whether there was anything to stop. */
export function abort(session: Session, queued: readonly Queued[], failure: TurnFailure = ABORTED): boolean {
  const { turn, children, preferences } = session.state;
  const busy = turn !== undefined || queued.length > 0 || children.some(isActive);
  preferences.armedSkill = undefined;

  const others: Queued[] = [];
  for (const item of queued) {
    if (turn && needsAnswer(item) && sameChat(item.origin, session.origin)) {
      session.take(item);
      turn.answers.push(item.id);
    } else {
      others.push(item);
    }
  }
  if (turn) endTurn(session, { status: "aborted", ...failure });
  else cancelChildren(session);
  refuse(session, others, failure.code, failure.message);
  session.state.continueThrough = undefined;
  disownEarlierWork(session);
  return busy;
}

/** Drops what a provider cannot take. The model must still hear which tools have run, or it would run them again. */
function leaveOut(session: Session, part: true | "unanswered"): void {
  const { turn, history, skip } = session;
  const afterReplies = skip + history.findLastIndex(({ role }) => role !== "user") + 1;
  if (part === "unanswered") return session.rollBack(Math.max(turn.start, afterReplies));
  session.rollBack(turn.start);
  const tools = [...new Set(turn.executions.map(({ name }) => name))].join(", ");
  if (tools)
    session.append({
      role: "user",
      content: `[System: a turn was removed here, because the provider refused it. It had run these tools: ${tools}.]`,
    });
}

function answer(session: Session, outcome: TurnOutcome): void {
  const { turn } = session;
  const { scheduled } = session.origin;
  const [id] = turn.answers;
  if (scheduled && id) {
    const error = outcome.status === "completed" ? undefined : outcome.message;
    session.state.lastScheduled = { id, atMs: session.env.now(), error };
  }
  if (scheduled?.silent) return;
  if (outcome.status !== "completed")
    return replyError(session, turnAddressee(session), outcome.code, outcome.message, turn.usage);
  const typed = turn.output && "text" in turn.output ? { data: turn.output.data } : undefined;
  const alreadySaid =
    !typed && turn.said.length > 0 && (scheduled || turn.said.includes(sha256(outcome.content.trim())));
  reply(session, turnAddressee(session), alreadySaid ? "" : outcome.content, {
    usage: turn.usage,
    model: turn.model,
    truncated: turn.truncated || undefined,
    ...typed,
  });
}

function reportToParent(session: Session, ended: TurnOutcome): void {
  const { task, children } = session.state;
  if (!task) return;
  const outcome: ChildOutcome =
    ended.status === "completed"
      ? { status: task.parentFinished && !ended.content ? "canceled" : "completed", text: ended.content }
      : { status: ended.code === ABORTED.code ? "canceled" : "failed", text: ended.message, code: ended.code };
  task.lingers = children.some(isActive);
  const item = {
    kind: "child_ended",
    child: task.id,
    outcome,
    usage: session.turn.usage,
    lingers: task.lingers,
    unusedCalls: Math.max(budgetOf(session).calls, 0),
  } as const;
  session.effect({ kind: "post", post: { to: task.parent, letter: item, id: `${task.id} ended` } });
  session.effect({ kind: "clear_timer", timer: task.id });
}

function emitEnd(session: Session, outcome: TurnOutcome): void {
  const { turn } = session;
  const content = outcome.status === "completed" ? outcome.content : "";
  const payload = {
    Status: outcome.status,
    Iterations: turn.iteration,
    Duration: (session.env.now() - turn.startedAt) * NS_PER_MS,
    FinalContentLen: Buffer.byteLength(content),
    FinalContent: content,
    UserMessage: turn.userMessage,
    Workspace: resolveAgent(session.config, session.origin.route.agentId).workspace,
    ActiveSkills: turn.skills,
    AttemptedSkills: turn.skills,
    FinalSuccessfulPath: outcome.status === "completed" ? turn.skills : [],
    SkillContextSnapshots:
      turn.skills.length > 0 ? [{ sequence: 1, trigger: "initial_build", skill_names: turn.skills }] : [],
    ToolKinds: [...new Set(turn.executions.map(({ name }) => name))],
    ToolExecutions: turn.executions,
    Usage: turn.usage,
    Code: outcome.status === "completed" ? undefined : outcome.code,
  };
  const severity = ({ completed: "info", aborted: "warn", error: "error" } as const)[outcome.status];
  emit(session, "agent.turn.end", payload, { severity });
}
