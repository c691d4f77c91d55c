import { z } from "zod";
import { Attachment, ModelReply, NativeReply, Said, SteeringMode, ToolCall, ToolResult, Usage } from "#core/protocol";
import { Invocation } from "./effects.ts";
import { ChildOutcome, Origin, Task } from "./mailbox-items.ts";

/** How far the first call of a batch has come. */
export const CallStage = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("new") }),
  /** A `before_tool` hook is being asked. It may act, so after a crash it is not asked again. */
  z.object({ kind: z.literal("screening") }),
  z.object({ kind: z.literal("screened"), invocation: Invocation }),
  z.object({ kind: z.literal("approval"), invocation: Invocation, id: z.string(), expiresAt: z.number().optional() }),
  z.object({
    kind: z.literal("caller"),
    invocation: Invocation,
    id: z.string(),
    since: z.number(),
    expiresAt: z.number(),
  }),
  z.object({ kind: z.literal("cleared"), invocation: Invocation }),
  z.object({ kind: z.literal("running"), invocation: Invocation, call: z.string() }),
  z.object({ kind: z.literal("child"), invocation: Invocation, child: z.string(), since: z.number() }),
  z.object({
    kind: z.literal("ran"),
    invocation: Invocation,
    result: ToolResult,
    durationMs: z.number(),
    byHook: z.literal(true).optional(),
  }),
]);
export type CallStage = z.infer<typeof CallStage>;

export const Batch = z.object({
  kind: z.literal("tools"),
  /** The calls that have no result yet. */
  calls: z.array(ToolCall),
  stage: CallStage,
  /** The reply ran into the output limit. */
  truncated: z.boolean(),
  /** What went to the user, for as long as every call so far has set `response_handled`. */
  delivered: z.array(Attachment).optional(),
  /** What the present call has said in this chat. It is stored with the result. */
  said: Said.optional(),
});
export type Batch = z.infer<typeof Batch>;

export const Phase = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("poll"), skipSteering: z.literal(true).optional() }),
  z.object({ kind: z.literal("model") }),
  z.object({
    kind: z.literal("replied"),
    reply: ModelReply,
    model: z.string(),
    terminal: z.boolean(),
    native: NativeReply.optional(),
  }),
  /** A last look for SubTurn results before the answer is sent. */
  z.object({ kind: z.literal("answered"), content: z.string() }),
  Batch,
]);
export type Phase = z.infer<typeof Phase>;

export const Turn = z.object({
  id: z.string(),
  phase: Phase,
  startedAt: z.number(),
  /** Sequence number of its first message; an abort rolls back to here. */
  start: z.number(),
  /** Ids of the messages that its final reply will answer. */
  answers: z.array(z.string()),
  userMessage: z.string(),
  /** Model replies so far, and requests made for them. */
  iteration: z.number(),
  attempts: z.number(),
  usage: Usage,
  interrupt: z.object({ hint: z.string() }).optional(),
  retries: z.object({
    empty: z.number(),
    truncated: z.number(),
    overflow: z.number(),
    invalidCall: z.number().optional(),
    invalidOutput: z.number().optional(),
  }),
  /** Set after an overflow: the most history tokens that a request may hold. */
  squeeze: z.number().optional(),
  /** Set after a refusal: earlier messages from here on are left out, to learn whether they are the cause. */
  suspectFrom: z.number().optional(),
  /** The provider took a request without those. If it refuses the whole one again, they stay out. */
  confirmFrom: z.number().optional(),
  /** Why the provider refused the model's last tool call. The next request tells the model. */
  correction: z.string().optional(),
  /** With a `response_format`: the latest answer's value, or what is wrong with it. */
  output: z.union([z.object({ error: z.string() }), z.object({ data: z.unknown(), text: z.string() })]).optional(),
  /** The entry that gave the latest reply, and whether that was cut short. */
  model: z.string().optional(),
  truncated: z.boolean().optional(),
  lightModel: z.string().optional(),
  skills: z.array(z.string()),
  /** Hidden tools that a search found, with the tool rounds each has left. */
  revealed: z.record(z.string(), z.number()),
  /** Images from tools, as Krill 0.1.0 kept them. They are now stored with their results. */
  images: z.array(z.string()),
  /** SubTurn results that wait for the next poll. */
  results: z.array(z.object({ text: z.string(), followUp: z.string().optional() })),
  /** Hashes of what the `message` tool wrote to this chat. */
  said: z.array(z.string()),
  /** Queued messages whose arrival has been emitted. */
  announced: z.array(z.string()),
  /** By a hash of call and result, how often it has failed in a row. */
  repeats: z.record(z.string(), z.number()).optional(),
  /** The tool that has failed too often in one way. */
  stuckOn: z.string().optional(),
  lastFeedback: z.string().optional(),
  executions: z.array(z.object({ name: z.string(), success: z.boolean(), error_summary: z.string().optional() })),
});
export type Turn = z.infer<typeof Turn>;

export const Child = z.object({
  id: z.string(),
  status: z.enum(["queued", "running", ...ChildOutcome.shape.status.options]),
  /** Who hears of its end: nobody at once, the tool call that blocks on it, or a tool in an executor. */
  waiter: z.discriminatedUnion("kind", [
    z.object({ kind: z.enum(["spawn", "subagent", "delegate"]) }),
    z.object({ kind: z.literal("executor"), request: z.string() }),
  ]),
  parentTurnId: z.string(),
  /** `<channel>:<chat_id>` of the turn that started it. */
  chat: z.string(),
  agentId: z.string(),
  label: z.string(),
  prompt: z.string(),
  startedAt: z.number(),
  /** What it was given when it started. */
  share: z.object({ slots: z.number(), calls: z.number(), budgetId: z.string() }).optional(),
  /** Kept until it ends. */
  task: Task.optional(),
  result: z.string().optional(),
  /** It has ended, but SubTurns of its own still run, and an abort must reach them through it. */
  lingers: z.boolean().optional(),
});
export type Child = z.infer<typeof Child>;

/** What a session remembers besides its messages. The archive keeps it across eviction. */
export const Preferences = z.object({
  steeringMode: SteeringMode.optional(),
  model: z.string().optional(),
  armedSkill: z.string().optional(),
  /** Changes at `/stop` and `/clear`, after which what began before them starts no follow-up turn. */
  workId: z.string().optional(),
  spent: z.object({ day: z.string(), tokens: z.number() }).optional(),
  /** Ranges of sequence numbers, end excluded, that the provider refuses to be shown. */
  withheld: z.array(z.tuple([z.number(), z.number()])).optional(),
  /** The hash of a summary that the provider refuses. */
  withheldSummary: z.string().optional(),
  /** Where the present run of rejected turns began. */
  rejectedFrom: z.number().optional(),
});
export type Preferences = z.infer<typeof Preferences>;

/** What is left of the model calls for the latest message, and the tokens that it has used. */
export const Budget = z.object({ id: z.string(), calls: z.number(), tokens: z.number() });
export type Budget = z.infer<typeof Budget>;

/** The state: everything about an actor except its history and its mailbox. */
export const SessionState = z.object({
  key: z.string(),
  /** Whose archive holds it. Unset until it is loaded from there. */
  homeAgent: z.string().optional(),
  /** The chat of the open turn, or of the latest. */
  origin: Origin.optional(),
  summary: z.string(),
  /** Rises when the summary is replaced or cleared, which outdates any summary being written. */
  generation: z.number(),
  preferences: Preferences,
  turn: Turn.optional(),
  budget: Budget.optional(),
  /** How a job's latest turn ended, for the scheduler to read. */
  lastScheduled: z.object({ id: z.string(), atMs: z.number(), error: z.string().optional() }).optional(),
  /** No summary is tried before `until`, because the last ones failed. */
  summaryPause: z.object({ failures: z.number(), until: z.number() }).optional(),
  /** Queued messages up to this one run without a further message or `continue`. */
  continueThrough: z.string().optional(),
  children: z.array(Child),
  /** Set in a SubTurn. */
  task: Task.extend({ parentFinished: z.literal(true).optional(), lingers: z.boolean().optional() }).optional(),
});
export type SessionState = z.infer<typeof SessionState>;

export function isActive(child: Child): boolean {
  return child.status === "queued" || child.status === "running" || child.lingers === true;
}

/** Whether the turn waits for a person, a caller's tool or a SubTurn, and so holds no worker. */
export function isWaiting({ phase }: Turn): boolean {
  return phase.kind === "tools" && ["approval", "caller", "child"].includes(phase.stage.kind);
}
