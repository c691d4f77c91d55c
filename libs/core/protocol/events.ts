import { z } from "zod";

/** Every kind of event that Krill emits, with the name that older PicoClaw hooks know it by. */
export const LEGACY_EVENT_NAMES = {
  "agent.turn.start": "turn_start",
  "agent.turn.end": "turn_end",
  "agent.llm.request": "llm_request",
  "agent.llm.delta": "llm_delta",
  "agent.llm.response": "llm_response",
  "agent.llm.retry": "llm_retry",
  "agent.context.compress": "context_compress",
  "agent.session.summarize": "session_summarize",
  "agent.tool.exec_start": "tool_exec_start",
  "agent.tool.exec_end": "tool_exec_end",
  "agent.tool.exec_skipped": "tool_exec_skipped",
  "agent.steering.injected": "steering_injected",
  "agent.follow_up.queued": "follow_up_queued",
  "agent.interrupt.received": "interrupt_received",
  "agent.subturn.spawn": "subturn_spawn",
  "agent.subturn.end": "subturn_end",
  "agent.subturn.result_delivered": "subturn_result_delivered",
  "agent.subturn.orphan": "subturn_orphan",
  "agent.error": "error",
} as const;
export type EventKind = keyof typeof LEGACY_EVENT_NAMES;

const text = z.string().optional();

export const RuntimeEvent = z.object({
  id: z.string(),
  kind: z.enum(Object.keys(LEGACY_EVENT_NAMES) as EventKind[]),
  time: z.string(),
  source: z.object({ component: z.string(), name: z.string() }),
  scope: z.object({
    agent_id: text,
    session_key: text,
    turn_id: text,
    channel: text,
    account: text,
    chat_id: text,
    chat_type: text,
    topic_id: text,
    space_id: text,
    space_type: text,
    sender_id: text,
    message_id: text,
  }),
  correlation: z.object({ trace_id: text, parent_turn_id: text }),
  severity: z.enum(["info", "warn", "error"]),
  /** Durations are nanoseconds; fields ending in `Len` are UTF-8 bytes. */
  payload: z.record(z.string(), z.unknown()),
  attrs: z.object({ agent_source: z.string(), iteration: z.number() }),
});
export type RuntimeEvent = z.infer<typeof RuntimeEvent>;
