import type { Halt, HookScope } from "#agent/hooks";
import { sessionToken } from "#core/protocol";
import { abort, endTurn, isQueued, type Origin, type Session } from "#core/turn";

export function hookScope(session: Session, iteration: number, origin: Origin = session.origin): HookScope {
  const { key, task, turn } = session.state;
  const { context, route } = origin;
  return {
    agentId: route.agentId,
    turnId: turn?.id ?? "",
    parentTurnId: task?.parentTurnId,
    sessionKey: key,
    iteration,
    context,
    route,
    callerContext: origin.request?.context,
  };
}

export function isHalt<Verdict extends { action: string }>(verdict: Verdict): verdict is Extract<Verdict, Halt> {
  return verdict.action === "abort_turn" || verdict.action === "hard_abort";
}

export function halt(session: Session, { action, reason }: Halt): void {
  const because = reason ? `: ${reason}` : "";
  if (action === "abort_turn") {
    return endTurn(session, { status: "error", code: "hook_aborted", message: `hook requested turn abort${because}` });
  }
  abort(session, session.mailbox.filter(isQueued), { code: "aborted", message: `A hook stopped the turn${because}` });
  const { origin, isSubTurn } = session;
  // A hard abort ends the whole tree, wherever in it the hook spoke.
  if (isSubTurn)
    session.draft.effects.unshift({
      kind: "post",
      post: { to: sessionToken(origin.route.sessionKey), letter: { kind: "abort" }, id: session.env.newId() },
    });
}
