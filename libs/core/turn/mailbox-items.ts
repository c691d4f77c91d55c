import { z } from "zod";
import { InboundContext, Route, SteeringMode, SubTurnConfig, ToolResult, TurnRequest, Usage } from "#core/protocol";
import { Command } from "./commands.ts";

/** The chat that an answer goes to. In a SubTurn, `route.sessionKey` is still the root session's. */
export const Origin = z.object({
  context: InboundContext,
  route: Route,
  metadata: z.unknown().optional(),
  stream: z.boolean().optional(),
  /** It may hold a secret, so it stays in Redis, and only while its turn runs. */
  request: TurnRequest.optional(),
  /** W3C `traceparent` of the work that caused this. */
  trace: z.string().optional(),
  /** How many follow-up turns lie between a person's message and this work. */
  followUps: z.number().optional(),
  /** The session's `workId` when the work began. */
  workId: z.string().optional(),
  /** A job's turn, which has no history. It works in the folder of the session `madeIn`. A `silent` one sends no answer. */
  scheduled: z.object({ madeIn: z.string().optional(), silent: z.boolean().optional() }).optional(),
});
export type Origin = z.infer<typeof Origin>;

/** All that a SubTurn is told. */
export const Task = z.object({
  id: z.string(),
  parent: z.string(),
  parentTurnId: z.string(),
  depth: z.number(),
  origin: Origin,
  config: SubTurnConfig,
  timeoutMs: z.number(),
  /** 0 is no limit. */
  tokenLimit: z.number(),
  /** Its share of model calls and of running SubTurns, for itself and all below it. */
  callLimit: z.number().optional(),
  slots: z.number().optional(),
});
export type Task = z.infer<typeof Task>;

export const ChildOutcome = z.object({
  status: z.enum(["completed", "failed", "canceled"]),
  /** The answer, or what went wrong. */
  text: z.string(),
  code: z.string().optional(),
});
export type ChildOutcome = z.infer<typeof ChildOutcome>;

export const MessageItem = z.object({
  kind: z.literal("message"),
  id: z.string(),
  /** `steer` came by the control verb and starts no turn. `system` is a late result: it steers none and needs no answer. */
  source: z.enum(["chat", "steer", "system"]),
  content: z.string(),
  media: z.array(z.string()),
  origin: Origin,
});
export type MessageItem = z.infer<typeof MessageItem>;

export const CommandItem = z.object({
  kind: z.literal("command"),
  id: z.string(),
  command: Command,
  media: z.array(z.string()),
  origin: Origin,
});
export type CommandItem = z.infer<typeof CommandItem>;

/** Items that are read as soon as they are seen, ahead of any messages. */
export const Signal = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("continue"), origin: Origin }),
  z.object({ kind: z.literal("interrupt"), hint: z.string() }),
  z.object({ kind: z.literal("abort"), stop: z.object({ id: z.string(), origin: Origin }).optional() }),
  z.object({ kind: z.literal("steering_mode"), mode: SteeringMode, origin: Origin }),
  z.object({
    kind: z.literal("tool_result"),
    call: z.string(),
    result: ToolResult,
    durationMs: z.number(),
    request: TurnRequest.optional(),
  }),
  z.object({
    kind: z.literal("late_result"),
    tool: z.string(),
    result: ToolResult,
    origin: Origin,
    turnId: z.string(),
  }),
  z.object({ kind: z.literal("approval"), id: z.string(), approved: z.boolean(), reason: z.string() }),
  /** A failed one has the generation -1, and only reports what it cost. */
  z.object({
    kind: z.literal("summary"),
    generation: z.number(),
    upTo: z.number(),
    summary: z.string(),
    omittedOversized: z.boolean(),
    tokens: z.number(),
    calls: z.number().optional(),
    budgetId: z.string().optional(),
  }),
  z.object({
    kind: z.literal("spawn"),
    call: z.string(),
    request: z.string(),
    number: z.number(),
    config: SubTurnConfig,
  }),
  z.object({ kind: z.literal("task"), task: Task }),
  z.object({ kind: z.literal("task_timeout") }),
  /** Only wakes an actor that waits for files. Sent only with a bucket, which no older build runs beside. */
  z.object({ kind: z.literal("retry") }),
  z.object({ kind: z.literal("parent_finished") }),
  /** With `overdue`, the child has started but was never heard of again. */
  z.object({ kind: z.literal("slot_timeout"), child: z.string(), overdue: z.boolean().optional() }),
  z.object({
    kind: z.literal("child_ended"),
    child: z.string(),
    outcome: ChildOutcome,
    usage: Usage,
    lingers: z.boolean(),
    unusedCalls: z.number().optional(),
  }),
  z.object({ kind: z.literal("child_gone"), child: z.string() }),
]);
export type Signal = z.infer<typeof Signal>;

/** Anything in a mailbox. Redis adds `duringTurn` to what arrives while a turn is open. */
export const MailboxItem = z
  .discriminatedUnion("kind", [MessageItem, CommandItem, Signal])
  .and(z.object({ duringTurn: z.literal(true).optional() }));
export type MailboxItem = z.infer<typeof MailboxItem>;

/** An item that waits its turn. */
export type Queued = Extract<MailboxItem, { kind: "message" | "command" }>;

export function isQueued(item: MailboxItem): item is Queued {
  return item.kind === "message" || item.kind === "command";
}

/** Whether somebody sent the item, so that it counts against the steering queue and gets a final answer. */
export function needsAnswer(item: MailboxItem): boolean {
  return item.kind === "command" || (item.kind === "message" && item.source !== "system");
}

export function originOf(item: MailboxItem): Origin | undefined {
  if (item.kind === "abort") return item.stop?.origin;
  return "origin" in item ? item.origin : undefined;
}

/** Whether one answer can serve both: a thread or another account of the same chat needs its own. */
export function sameChat(a: Pick<Origin, "context">, b: Pick<Origin, "context">): boolean {
  return (["channel", "chat_id", "topic_id", "account"] as const).every(
    (field) => a.context[field] === b.context[field],
  );
}

/** For work that a turn starts: its tools know the caller, but it does not answer in the caller's format. */
export function withContextOnly(origin: Origin): Origin {
  const context = origin.request?.context;
  return { ...origin, request: context === undefined ? undefined : { context } };
}

export function subTurnId(number: number): string {
  return `subturn-${number}`;
}

export function isSubTurn(actor: string): boolean {
  return actor.startsWith("subturn-");
}

/** A SubTurn may run as another agent; its root session answers as its own. */
export function asRoot(origin: Origin): Origin {
  return { ...origin, route: { ...origin.route, agentId: origin.route.scope.agent_id } };
}
