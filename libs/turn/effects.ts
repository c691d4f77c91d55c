import type { OutboundMessage, ToolResult } from "#protocol";
import type { MessageLetter, Origin, Signal } from "./letters.ts";

export interface Invocation {
  tool: string;
  arguments: Record<string, unknown>;
}

export interface ToolJob extends Invocation {
  actor: string;
  /** Names this call among all calls, whatever id the model gave it. */
  call: string;
  modelCallId: string;
  sessionKey: string;
  turnId: string;
  origin: Origin;
}

/** A letter to another actor, or to this one later. */
export interface Post {
  to: string;
  letter: Signal | MessageLetter;
  /** Makes a second delivery do nothing. */
  id?: string;
  /** Deliver only as the first answer to this call or approval. */
  answers?: string;
}

/**
 * What a step wants done outside its own actor. Effects are committed with the step and performed afterwards, again
 * after a crash, so each is harmless to repeat.
 */
export type Effect =
  | { kind: "publish"; message: OutboundMessage }
  | { kind: "post"; post: Post }
  | { kind: "set_timer"; timer: string; at: number; post: Post }
  | { kind: "clear_timer"; timer: string }
  | { kind: "run_tool"; job: ToolJob }
  | { kind: "cancel_tool"; call: string }
  | { kind: "answer_spawn"; request: string; result: ToolResult }
  | { kind: "summarize"; actor: string; generation: number };
