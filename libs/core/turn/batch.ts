import { emit } from "./emit.ts";
import type { Session } from "./session.ts";

const SKIPS = {
  steering: { text: "Skipped due to queued user message.", reason: "queued user steering message" },
  interrupt: { text: "Skipped due to graceful interrupt.", reason: "graceful interrupt requested" },
  ended: { text: "Interrupted: the turn ended before this call had a result.", reason: "turn ended" },
};

/** Stores the result of the present call and moves to the next. */
export function storeResult(session: Session, content: string, images: string[] = []): void {
  const { batch } = session;
  session.append({
    role: "tool",
    content,
    tool_call_id: batch.calls[0]?.id,
    ...(images.length > 0 && { media: images }),
    ...(batch.said && { krill_said: batch.said }),
  });
  batch.said = undefined;
  batch.calls = batch.calls.slice(1);
  batch.stage = { kind: "new" };
}

/** Gives every call that has no result one that says why, and withdraws whatever the present call waits for. */
export function skipCalls(session: Session, why: keyof typeof SKIPS): void {
  const { batch } = session;
  const { stage } = batch;
  if (stage.kind === "running") session.effect({ kind: "cancel_tool", call: stage.call });
  const isTimed = stage.kind === "approval" || stage.kind === "caller";
  if (isTimed) session.effect({ kind: "clear_timer", timer: stage.id });
  if (isTimed || stage.kind === "running") session.draft.awaiting = "";

  for (const call of batch.calls) {
    emit(session, "agent.tool.exec_skipped", { Tool: call.function.name, Reason: SKIPS[why].reason });
    storeResult(session, SKIPS[why].text);
  }
  session.turn.phase = { kind: "poll" };
}
