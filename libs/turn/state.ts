import type { Attachment, ModelReply, NativeReply, SteeringMode, ToolCall, ToolResult, Usage } from "#protocol";
import type { Invocation } from "./effects.ts";
import type { ChildOutcome, Origin, Task } from "./letters.ts";

/** How far the first call of a batch has come. */
export type CallStage =
  | { kind: "new" }
  /** A `before_tool` hook is being asked. It may act, so after a crash it is not asked again. */
  | { kind: "screening" }
  | { kind: "screened"; invocation: Invocation }
  | { kind: "approval"; invocation: Invocation; id: string }
  | { kind: "cleared"; invocation: Invocation }
  | { kind: "running"; invocation: Invocation; call: string }
  | { kind: "child"; invocation: Invocation; child: string; since: number }
  | { kind: "ran"; invocation: Invocation; result: ToolResult; durationMs: number; byHook?: true };

export interface Batch {
  kind: "tools";
  /** The calls that have no result yet. */
  calls: ToolCall[];
  stage: CallStage;
  /** The reply ran into the output limit. */
  truncated: boolean;
  /** What went to the user, for as long as every call so far has set `response_handled`. */
  delivered?: Attachment[];
}

export type Phase =
  | { kind: "poll"; skipSteering?: true }
  | { kind: "model" }
  | { kind: "replied"; reply: ModelReply; model: string; terminal: boolean; native?: NativeReply }
  /** A last look for SubTurn results before the answer is sent. */
  | { kind: "answered"; content: string }
  | Batch;

export interface Turn {
  id: string;
  phase: Phase;
  startedAt: number;
  /** Sequence number of its first message; an abort rolls back to here. */
  start: number;
  /** Ids of the messages that its final reply will answer. */
  answers: string[];
  userMessage: string;
  /** Model replies so far, and requests made for them. */
  iteration: number;
  attempts: number;
  usage: Usage;
  interrupt?: { hint: string };
  retries: { empty: number; truncated: number; overflow: number; invalidCall?: number };
  /** Set after an overflow: the most history tokens that a request may hold. */
  squeeze?: number;
  /** Set after a refusal: earlier messages from here on are left out, to learn whether they are the cause. */
  suspectFrom?: number;
  /** The provider took a request without those. If it refuses the whole one again, they stay out. */
  confirmFrom?: number;
  /** Why the provider refused the model's last tool call. The next request tells the model. */
  correction?: string;
  /** The entry that gave the latest reply, and whether that was cut short. */
  model?: string;
  truncated?: boolean;
  lightModel?: string;
  skills: string[];
  /** Hidden tools that a search found, with the tool rounds each has left. */
  revealed: Record<string, number>;
  /** Images from tools, as format 1 kept them. They are now stored with their results. */
  images: string[];
  /** SubTurn results that wait for the next poll. */
  results: { text: string; followUp?: string }[];
  /** Hashes of what the `message` tool wrote to this chat. */
  said: string[];
  /** Queued messages whose arrival has been emitted. */
  announced: string[];
  lastFeedback?: string;
  executions: { name: string; success: boolean; error_summary?: string }[];
}

export interface Child {
  id: string;
  status: "queued" | "running" | ChildOutcome["status"];
  /** Who hears of its end: nobody at once, the tool call that blocks on it, or a tool in an executor. */
  waiter: { kind: "spawn" | "subagent" | "delegate" } | { kind: "executor"; request: string };
  parentTurnId: string;
  /** `<channel>:<chat_id>` of the turn that started it. */
  chat: string;
  agentId: string;
  label: string;
  prompt: string;
  startedAt: number;
  /** Kept until it ends. */
  task?: Task;
  result?: string;
  /** It has ended, but SubTurns of its own still run, and an abort must reach them through it. */
  lingers?: boolean;
}

/** What a session remembers besides its messages. The archive keeps it across eviction. */
export interface Preferences {
  steeringMode?: SteeringMode;
  model?: string;
  armedSkill?: string;
  spent?: { day: string; tokens: number };
  /** Ranges of sequence numbers, end excluded, that the provider refuses to be shown. */
  withheld?: [number, number][];
  /** The hash of a summary that the provider refuses. */
  withheldSummary?: string;
  /** Where the present run of rejected turns began. */
  rejectedFrom?: number;
}

/** The journal: everything about an actor except its history and its mailbox. */
export interface SessionState {
  key: string;
  /** Whose archive holds it. Unset until it is loaded from there. */
  homeAgent?: string;
  /** The chat of the open turn, or of the latest. */
  origin?: Origin;
  summary: string;
  /** Rises when the summary is replaced or cleared, which outdates any summary being written. */
  generation: number;
  preferences: Preferences;
  turn?: Turn;
  /** Queued messages up to this one run without a further message or `continue`. */
  continueThrough?: string;
  children: Child[];
  /** Set in a SubTurn. */
  task?: Task & { parentFinished?: true; lingers?: boolean };
}

export function parseJournal(journal: string): SessionState {
  return journal ? JSON.parse(journal) : { key: "", summary: "", generation: 0, preferences: {}, children: [] };
}

export function isActive(child: Child): boolean {
  return child.status === "queued" || child.status === "running" || child.lingers === true;
}

/** Whether the turn waits for a person or a SubTurn, and so holds no worker. */
export function isWaiting({ phase }: Turn): boolean {
  return phase.kind === "tools" && (phase.stage.kind === "approval" || phase.stage.kind === "child");
}
