import { z } from "zod";
import { OutboundMessage, ToolResult } from "#core/protocol";
import { MailboxItem, Origin } from "./mailbox-items.ts";

export const Invocation = z.object({
  tool: z.string(),
  arguments: z.record(z.string(), z.unknown()),
});
export type Invocation = z.infer<typeof Invocation>;

export const ToolJob = Invocation.extend({
  actor: z.string(),
  /** Names this call among all calls, whatever id the model gave it. */
  call: z.string(),
  modelCallId: z.string(),
  sessionKey: z.string(),
  turnId: z.string(),
  origin: Origin,
});
export type ToolJob = z.infer<typeof ToolJob>;

/** An item to another actor, or to this one later. */
export const Post = z.object({
  to: z.string(),
  /** The item. This name is stored in outboxes and timers. */
  letter: MailboxItem,
  /** Makes a second delivery do nothing. */
  id: z.string().optional(),
  /** Deliver only as the first answer to this call or approval. */
  answers: z.string().optional(),
});
export type Post = z.infer<typeof Post>;

/**
 * What a step wants done outside its own actor. Effects are committed with the step and performed afterwards, again
 * after a crash, so each is harmless to repeat.
 */
export const Effect = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("publish"), message: OutboundMessage }),
  z.object({ kind: z.literal("post"), post: Post }),
  z.object({ kind: z.literal("set_timer"), timer: z.string(), at: z.number(), post: Post }),
  z.object({ kind: z.literal("clear_timer"), timer: z.string() }),
  z.object({ kind: z.literal("run_tool"), job: ToolJob }),
  z.object({ kind: z.literal("cancel_tool"), call: z.string() }),
  z.object({ kind: z.literal("answer_spawn"), request: z.string(), result: ToolResult }),
  z.object({ kind: z.literal("summarize"), actor: z.string(), generation: z.number() }),
]);
export type Effect = z.infer<typeof Effect>;
