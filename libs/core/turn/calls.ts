import { type Attachment, cutCodePoints, type ToolResult } from "#core/protocol";
import { skipCalls, storeResult } from "./batch.ts";
import { callerTimer } from "./caller-tools.ts";
import { startEffects } from "./children.ts";
import type { Effect, Invocation, ToolJob } from "./effects.ts";
import { emit, NS_PER_MS } from "./emit.ts";
import { endTurn } from "./end.ts";
import { pendingSteering } from "./mailbox.ts";
import { needsAnswer, withContextOnly } from "./mailbox-items.ts";
import { countOutcome, stuckNotice } from "./repeats.ts";
import { askApproval, say, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";

export const OUTCOME_UNKNOWN =
  "The tool was interrupted by a crash and its outcome is unknown: it may or may not have taken effect. " +
  "It was not run again. Check before you repeat it.";

export const HANDLED_NOTE = "Requested output delivered via tool attachment.";

/** After each call: steering or an interrupt skips the rest of the batch. */
function moveOn(session: Session): void {
  const { turn, batch } = session;
  session.draft.progressed = true;
  const steered = pendingSteering(session).length > 0;
  if (turn.stuckOn !== undefined && !steered) {
    const content = stuckNotice(turn);
    return endTurn(
      session,
      session.isSubTurn
        ? { status: "error", code: "repeated_failure", message: content }
        : { status: "completed", content },
    );
  }
  turn.stuckOn = undefined;
  if (batch.calls.length > 0 && !steered && !turn.interrupt) return;

  for (const [tool, rounds] of Object.entries(turn.revealed)) {
    if (rounds > 1) turn.revealed[tool] = rounds - 1;
    else delete turn.revealed[tool];
  }
  if (batch.calls.length > 0) return skipCalls(session, steered ? "steering" : "interrupt");

  turn.phase = { kind: "poll" };
  if (batch.delivered && !steered && turn.results.length === 0 && !session.origin.request?.response_format) {
    session.append({ role: "assistant", content: HANDLED_NOTE, attachments: batch.delivered });
    endTurn(session, { status: "completed", content: "" });
  }
}

/** Ends a call that never ran, with `text` as its result. */
export function skipCall(session: Session, tool: string, text: string): void {
  emit(session, "agent.tool.exec_skipped", { Tool: tool, Reason: text });
  session.batch.delivered = undefined;
  storeResult(session, text + countOutcome(session.turn, text, true));
  moveOn(session);
}

export function denyCall(
  session: Session,
  tool: string,
  by: "hook" | "approval hook" | "a person",
  reason: string,
): void {
  skipCall(session, tool, `Tool execution denied by ${by}${reason ? `: ${reason}` : ""}`);
}

/** Clears the call to run, or first asks a person. The state keeps the call that they are shown. */
export function clearCall(session: Session, invocation: Invocation): void {
  const { tools, timeout_sec } = session.config.krill.approval;
  const name = invocation.tool.toLowerCase();
  if (!tools.some((tool) => tool === "*" || tool.trim().toLowerCase() === name)) {
    session.batch.stage = { kind: "cleared", invocation };
    return;
  }

  // The id tells ingress which actor is waiting.
  const id = `${session.isSubTurn ? `${session.actor}.` : ""}${session.env.newId()}`;
  const at = session.env.now() + timeout_sec * 1000;
  session.batch.stage = { kind: "approval", invocation, id, expiresAt: at };
  session.draft.awaiting = id;
  session.effect(approvalTimer(session, id, at));
  askApproval(session, { approval_id: id, ...invocation, expires_at: new Date(at).toISOString() });
}

function approvalTimer({ actor }: Session, id: string, at: number): Effect {
  const item = { kind: "approval", id, approved: false, reason: "the approval request timed out" } as const;
  return { kind: "set_timer", timer: id, at, post: { to: actor, letter: item, answers: id } };
}

export function announceStart(session: Session, { tool, arguments: args }: Invocation): void {
  emit(session, "agent.tool.exec_start", { Tool: tool, Arguments: args });
  const feedback = session.config.agents.defaults.tool_feedback;
  if (!feedback.enabled || session.isSubTurn || session.origin.scheduled?.silent) return;

  const json = JSON.stringify(args);
  const shown = cutCodePoints(session.env.redact(json), feedback.max_args_length);
  const { turn } = session;
  const id = say(session, turnAddressee(session), `🔧 \`${tool}\`\n${shown}${shown.length < json.length ? "…" : ""}`, {
    raw: { message_kind: "tool_feedback" },
    replaces: feedback.separate_messages ? undefined : turn.lastFeedback,
  });
  turn.lastFeedback = id;
}

function toolJob(session: Session, invocation: Invocation): ToolJob {
  const { actor, turn, batch, origin, state } = session;
  const call = `${turn.id}-${session.env.newId()}`;
  const modelCallId = batch.calls[0]?.id ?? "";
  return {
    ...invocation,
    actor,
    call,
    modelCallId,
    sessionKey: state.key,
    turnId: turn.id,
    origin: withContextOnly(origin),
  };
}

export function dispatchCall(session: Session, invocation: Invocation): void {
  const job = toolJob(session, invocation);
  session.batch.stage = { kind: "running", invocation, call: job.call };
  session.draft.awaiting = job.call;
  session.effect({ kind: "run_tool", job });
}

/**
 * Asks again for whatever the actor waits for, in case a Redis failover lost its job. A tool still runs at most once, and
 * so does a SubTurn. Timers and SubTurns are looked after when a person writes, who may be asking what has become of them.
 */
export function redispatch(session: Session): Effect[] {
  const { stage, mailbox, state } = session;
  const effects: Effect[] = [];
  if (stage?.kind === "running" && !mailbox.some(({ kind }) => kind === "tool_result")) {
    effects.push({ kind: "run_tool", job: { ...toolJob(session, stage.invocation), call: stage.call } });
  }
  if (!mailbox.some(needsAnswer) || mailbox.some(({ kind }) => kind === "abort")) return effects;
  if (stage?.kind === "approval" && stage.expiresAt) effects.push(approvalTimer(session, stage.id, stage.expiresAt));
  if (stage?.kind === "caller") effects.push(callerTimer(session, stage.id, stage.expiresAt));
  return [...effects, ...state.children.flatMap((child) => startEffects(session, child))];
}

export function recordResult(session: Session, invocation: Invocation, result: ToolResult, durationMs = 0): void {
  session.batch.stage = { kind: "ran", invocation, result, durationMs };
}

/** A result after its hooks, with its media in the store and named in `for_llm`. */
export interface ReviewedResult {
  result: ToolResult;
  attachments: Attachment[];
}

export function finishCall(session: Session, { result, attachments }: ReviewedResult): void {
  const { turn, batch } = session;
  if (batch.stage.kind !== "ran") throw new Error(`${session.actor} has no result to finish with`);
  const { invocation, durationMs, byHook } = batch.stage;
  const forLlm = session.env.redact(result.for_llm);
  const forUser = result.silent ? "" : session.env.redact(result.for_user ?? "");

  const handled = result.response_handled === true && !result.is_error;
  const sent = handled ? attachments : [];
  if (forUser || sent.length > 0) {
    const media = sent.flatMap(({ ref }) => ref ?? []);
    say(session, turnAddressee(session), forUser, {
      ...(sent.length > 0 && { media, attachments: sent }),
      ...(byHook && { raw: { is_tool_call: "true" } }),
    });
  }
  batch.delivered = handled && batch.delivered ? [...batch.delivered, ...sent] : undefined;
  const images = handled ? [] : attachments.flatMap(({ type, ref }) => (type === "image" && ref ? ref : []));
  // One more than the TTL, since the round of the search itself counts down too.
  for (const tool of result.revealed_tools ?? []) turn.revealed[tool] = session.config.tools.mcp.discovery.ttl + 1;

  const failed = result.is_error === true;
  turn.executions.push({
    name: invocation.tool,
    success: !failed,
    error_summary: failed ? cutCodePoints(forLlm, 200) : undefined,
  });
  const payload = {
    Tool: invocation.tool,
    Duration: Math.round(durationMs * NS_PER_MS),
    ForLLMLen: Buffer.byteLength(forLlm),
    ForUserLen: Buffer.byteLength(result.for_user ?? ""),
    IsError: failed,
    Async: result.async === true,
  };
  emit(session, "agent.tool.exec_end", payload, { severity: failed ? "warn" : "info" });
  storeResult(session, forLlm + countOutcome(turn, forLlm, failed), images);
  moveOn(session);
}
