import { compressionNote } from "#core/context";
import { NO_USAGE, requestOf, toolError } from "#core/protocol";
import { beginTask } from "./begin.ts";
import { denyCall, recordResult } from "./calls.ts";
import { endChild, spawn, startQueued, tell } from "./children.ts";
import { emit } from "./emit.ts";
import { abort } from "./end.ts";
import { isDisowned, queueFollowUp } from "./follow-up.ts";
import { continueQueued } from "./mailbox.ts";
import { isQueued, type MailboxItem, type MessageItem, needsAnswer, type Signal } from "./mailbox-items.ts";
import { reply, say, senderOf } from "./say.ts";
import type { Session } from "./session.ts";
import { spend } from "./spending.ts";
import { type Child, isActive, type SessionState } from "./state.ts";

export const FAILED_SUMMARY = -1;
const SUMMARY_PAUSE_MS = 30_000;

type Of<Kind extends Signal["kind"]> = Extract<Signal, { kind: Kind }>;

/** Takes a signal from the mailbox and acts on it. One that is out of date does nothing. */
export function readSignal(session: Session, item: MailboxItem & Signal): void {
  const ahead = session.mailbox.slice(0, session.mailbox.indexOf(item));
  session.take(item);
  apply(session, item, ahead);

  const { task, turn, children } = session.state;
  if (task?.lingers && !turn && !children.some(isActive)) {
    task.lingers = false;
    session.effect({ kind: "post", post: { to: task.parent, letter: { kind: "child_gone", child: task.id } } });
  }
}

function apply(session: Session, signal: Signal, ahead: MailboxItem[]): void {
  const { state, stage } = session;
  const child = "child" in signal ? state.children.find(({ id }) => id === signal.child) : undefined;
  switch (signal.kind) {
    case "continue":
      return continueQueued(session);
    case "interrupt":
      if (!state.turn) return;
      state.turn.interrupt = { hint: signal.hint };
      return emitInterrupt(session, { Kind: "graceful", HintLen: Buffer.byteLength(signal.hint) });
    case "abort":
      return stop(session, signal, ahead);
    case "steering_mode":
      state.preferences.steeringMode = signal.mode;
      session.draft.edited = true;
      return;
    case "tool_result":
      if (stage?.kind === "caller" && stage.id === signal.call) {
        const { origin } = session;
        if (signal.request) origin.request = requestOf({ context: origin.request?.context, ...signal.request });
        session.effect({ kind: "clear_timer", timer: stage.id });
        return recordResult(session, stage.invocation, signal.result, session.env.now() - stage.since);
      }
      if (stage?.kind !== "running" || stage.call !== signal.call) return;
      return recordResult(session, stage.invocation, signal.result, signal.durationMs);
    case "late_result":
      return readLateResult(session, signal);
    case "approval":
      if (stage?.kind !== "approval" || stage.id !== signal.id) return;
      session.effect({ kind: "clear_timer", timer: stage.id });
      if (!signal.approved) return denyCall(session, stage.invocation.tool, "a person", signal.reason);
      session.batch.stage = { kind: "cleared", invocation: stage.invocation };
      return;
    case "summary":
      return applySummary(session, signal);
    case "spawn":
      return spawnForTool(session, signal);
    case "task":
      return state.task ? undefined : beginTask(session, signal.task);
    case "retry":
      return;
    case "task_timeout":
      return timeOut(session);
    case "parent_finished":
      if (state.task) state.task.parentFinished = true;
      return;
    case "slot_timeout":
      if (signal.overdue) return child?.status === "running" ? giveUpOn(session, child) : undefined;
      return child?.status === "queued" ? refuseSlot(session, child) : undefined;
    case "child_ended":
      return child && readChildEnd(session, child, signal);
    case "child_gone":
      if (child) child.lingers = false;
      return startQueued(session);
    default:
      return signal satisfies never;
  }
}

function emitInterrupt(session: Session, fields: object): void {
  const QueueDepth = session.mailbox.filter(needsAnswer).length;
  emit(session, "agent.interrupt.received", { Role: "", ContentLen: 0, HintLen: 0, QueueDepth, ...fields });
}

/** Emits the arrival of a steering message, once. */
export function announceSteering(session: Session, item: MessageItem): void {
  const { turn } = session;
  const waiting = session.mailbox.filter(isQueued).map(({ id }) => id);
  turn.announced = [...turn.announced.filter((id) => waiting.includes(id)), item.id];
  emitInterrupt(session, { Kind: "steering", Role: "user", ContentLen: Buffer.byteLength(item.content) });
}

/** Only what was sent before the abort is cleared, so the next message is spared. */
function stop(session: Session, signal: Of<"abort">, ahead: MailboxItem[]): void {
  if (session.state.turn) emitInterrupt(session, { Kind: "hard_abort" });
  const stopped = abort(session, ahead.filter(isQueued));
  if (signal.stop) reply(session, senderOf(signal.stop), stopped ? "Task stopped." : "No active task to stop.");
}

function timeOut(session: Session): void {
  const { task, turn } = session.state;
  if (!task || !turn) return;
  const message = `sub-turn timed out after ${task.timeoutMs / 1000}s. Give it less to do, or raise subturn.default_timeout_minutes.`;
  abort(session, [], { code: "subturn_timeout", message });
}

function refuseSlot(session: Session, child: Child): void {
  const { max_concurrent } = session.config.agents.defaults.subturn;
  const text = `timeout waiting for concurrency slot: all ${max_concurrent} stayed busy. Start fewer at once, or raise subturn.max_concurrent.`;
  endChild(session, child, { status: "failed", text, code: "subturn_concurrency_timeout" });
}

function giveUpOn(session: Session, child: Child): void {
  tell(session, child, { kind: "abort" });
  const text = "the sub-turn gave no result in twice its time. Check that a subturn service is running.";
  endChild(session, child, { status: "failed", text, code: "subturn_timeout" });
}

function readChildEnd(
  session: Session,
  child: Child,
  { outcome, usage, lingers, unusedCalls = 0 }: Of<"child_ended">,
): void {
  // An aborted child's tokens count too. Its calls were taken from the budget when it started.
  spend(session, { usage, calls: -unusedCalls, turnId: child.parentTurnId, budgetId: child.share?.budgetId });
  if (!child.task) return;
  child.lingers = lingers;
  endChild(session, child, outcome);
}

function spawnForTool(session: Session, { call, request, number, config }: Of<"spawn">): void {
  const { stage } = session;
  const inTurn = stage?.kind === "running" && stage.call === call;
  const problem = inTurn
    ? spawn(session, { number, config, waiter: { kind: "executor", request } })
    : { code: "no_turn", message: "a SubTurn can start only while the tool call that asks for it is running" };
  if (!problem) return;
  session.effect({
    kind: "answer_spawn",
    request,
    result: toolError(`SubTurn failed: ${problem.message} [${problem.code}]`),
  });
}

function readLateResult(session: Session, { tool, result, origin, turnId }: Of<"late_result">): void {
  const { redact } = session.env;
  if (isDisowned(session, origin)) return;
  if (result.for_user && !result.silent) {
    say(session, { origin, turnId, answers: [] }, redact(result.for_user), { media: result.media ?? [] });
  }
  if (result.for_llm) queueFollowUp(session, origin, turnId, tool, redact(result.for_llm));
}

/** Replaces only the span that was summarised; whatever came since stays. */
function applySummary(session: Session, signal: Of<"summary">): void {
  const { state } = session;
  spend(session, {
    usage: { ...NO_USAGE, total_tokens: signal.tokens },
    calls: signal.calls,
    budgetId: signal.budgetId,
  });
  const failures = (state.summaryPause?.failures ?? 0) + 1;
  const until = session.env.now() + Math.min(SUMMARY_PAUSE_MS * 2 ** (failures - 1), 120 * SUMMARY_PAUSE_MS);
  state.summaryPause = signal.generation === FAILED_SUMMARY ? { failures, until } : undefined;
  if (signal.generation !== state.generation || !state.origin) return;

  const summarized = signal.upTo - session.skip;
  state.summary = summarized < 0 ? compressionNote(signal.summary, -summarized) : signal.summary;
  state.generation++;
  session.forget(signal.upTo);
  emit(session, "agent.session.summarize", {
    SummarizedMessages: Math.max(summarized, 0),
    KeptMessages: session.history.length,
    SummaryLen: Buffer.byteLength(state.summary),
    OmittedOversized: signal.omittedOversized,
  });
}

/** Whether a timer's item would still have any effect. */
export function awaitsTimer({ turn, children }: SessionState, item: MailboxItem): boolean {
  const stage = turn?.phase.kind === "tools" ? turn.phase.stage : undefined;
  if (item.kind === "retry") return true;
  if (item.kind === "approval") return stage?.kind === "approval" && stage.id === item.id;
  if (item.kind === "tool_result") return stage?.kind === "caller" && stage.id === item.call;
  if (item.kind === "slot_timeout")
    return children.some(({ id, status }) => id === item.child && status === (item.overdue ? "running" : "queued"));
  return turn !== undefined; // A SubTurn's time-out.
}
