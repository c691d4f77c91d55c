import type { EventKind, RuntimeEvent } from "#core/protocol";
import type { Origin } from "./mailbox-items.ts";
import type { Session } from "./session.ts";

export const NS_PER_MS = 1_000_000;

const SEVERITY: Partial<Record<EventKind, RuntimeEvent["severity"]>> = {
  "agent.error": "error",
  "agent.subturn.orphan": "error",
  "agent.llm.retry": "warn",
  "agent.context.compress": "warn",
  "agent.tool.exec_skipped": "warn",
};

/** Overrides for an event that is not about the open turn. */
export interface EventDetails {
  severity?: RuntimeEvent["severity"];
  origin?: Origin;
  sessionKey?: string;
  turnId?: string;
  parentTurnId?: string;
  iteration?: number;
}

/** Adds an event to the draft; it is published once the step that caused it is committed. */
export function emit(
  session: Session,
  kind: EventKind,
  payload: RuntimeEvent["payload"],
  details: EventDetails = {},
): void {
  const { turn, task, key } = session.state;
  const { context, route, trace } = details.origin ?? session.origin;
  const turnId = details.turnId ?? turn?.id;
  const event: RuntimeEvent = {
    id: session.env.newId(),
    kind,
    time: new Date(session.env.now()).toISOString(),
    source: { component: "agent", name: route.agentId },
    scope: {
      agent_id: route.agentId,
      session_key: details.sessionKey ?? (key || route.sessionKey),
      turn_id: turnId,
      channel: context.channel,
      account: context.account,
      chat_id: context.chat_id,
      chat_type: context.chat_type,
      topic_id: context.topic_id,
      space_id: context.space_id,
      space_type: context.space_type,
      sender_id: context.sender_id,
      message_id: context.message_id,
    },
    correlation: {
      trace_id: trace?.split("-")[1] ?? turnId,
      parent_turn_id: details.parentTurnId ?? task?.parentTurnId,
    },
    severity: details.severity ?? SEVERITY[kind] ?? "info",
    payload,
    attrs: { agent_source: "runTurn", iteration: details.iteration ?? turn?.iteration ?? 0 },
  };
  session.draft.events.push({ root: route.sessionKey, event, trace });
}
