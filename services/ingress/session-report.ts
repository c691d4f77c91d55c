import { cutCodePoints, type SessionReport } from "#core/protocol";
import { isParked, isQueued, isWaiting } from "#core/turn";
import type { FoundSession } from "./session-directory.ts";

const QUEUED_PREVIEW = 4000;

const size = (value: unknown): number => Buffer.byteLength(JSON.stringify(value)) + 1;

function statusOf({ state: { turn }, mailbox }: FoundSession): SessionReport["status"] {
  if (!turn)
    return mailbox.some((item) => item.kind === "continue" || (isQueued(item) && !isParked(item))) ? "running" : "idle";
  return isWaiting(turn) ? "waiting" : "running";
}

/** The newest of the history that fits `maxBytes` is included. */
export function reportSession(session: FoundSession, maxBytes: number): SessionReport {
  const { state, mailbox, history, origin } = session;
  const stage = state.turn?.phase.kind === "tools" ? state.turn.phase.stage : undefined;
  const report = {
    session_key: origin.route.sessionKey,
    status: statusOf(session),
    turn_id: state.turn?.id,
    awaited_call:
      stage?.kind === "caller" && !mailbox.some(({ kind }) => kind === "tool_result") ? stage.id : undefined,
    summary: state.summary,
    queued: mailbox.filter(isQueued).map((item) => ({
      id: item.id,
      content: cutCodePoints(
        item.kind === "message" ? item.content : `/${item.command.name} ${item.command.args}`.trim(),
        QUEUED_PREVIEW,
      ),
    })),
    subturns: state.children.map(({ id, status, agentId, label, prompt, parentTurnId }) => ({
      id,
      status,
      agent_id: agentId,
      label,
      task: prompt,
      parent_turn_id: parentTurnId,
    })),
  };

  const kept = newestThatFit(history, maxBytes - size(report) - 100);
  const omitted = history.length - kept.length;
  return { ...report, history: kept, history_omitted: omitted || undefined };
}

export function newestThatFit<Item>(items: Item[], maxBytes: number): Item[] {
  let room = maxBytes;
  const newestLeftOut = items.findLastIndex((item) => {
    room -= size(item);
    return room < 0;
  });
  return items.slice(newestLeftOut + 1);
}
