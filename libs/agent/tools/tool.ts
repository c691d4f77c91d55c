import { z } from "zod";
import type { Agent } from "#core/config";
import type { InboundContext, SubTurnConfig, ToolResult } from "#core/protocol";

/** What a turn-worker knows of a tool. */
export const ToolSpec = z.object({
  name: z.string(),
  description: z.string(),
  /** JSON Schema. */
  parameters: z.record(z.string(), z.unknown()),
  /** Safe to run again after a crash cut it off. */
  repeatable: z.boolean(),
  mcpServer: z.string().optional(),
  /** Offered to the model only after a search has revealed it. */
  hidden: z.boolean().optional(),
});
export type ToolSpec = z.infer<typeof ToolSpec>;

export const McpServerStatus = z.object({
  name: z.string(),
  status: z.enum(["connecting", "connected", "failed", "disabled"]),
  error: z.string().optional(),
  tools: z.array(z.string()),
  /** The revision of the protocol that it speaks. */
  revision: z.string().optional(),
  /** What it wants the model to know. */
  instructions: z.string().optional(),
});
export type McpServerStatus = z.infer<typeof McpServerStatus>;

export interface Tool extends ToolSpec {
  /** 0: the tool keeps a deadline of its own. */
  timeoutMs: number;
  run(args: Record<string, unknown>, context: ToolContext): Promise<ToolOutcome>;
}

/** With `async: true`, `later` is the real result, which the session receives as a message. */
export type ToolOutcome = ToolResult & { later?: Promise<ToolResult> };

export interface ToolContext {
  agent: Agent;
  /** The folder to work in: the agent's workspace, or the session's own part of it. */
  root: string;
  /** Whose media files the tool may open under `public`. */
  holder?: string;
  sessionKey: string;
  /** In a SubTurn, the session of the chat that it works for. */
  rootSessionKey?: string;
  /** The chat's own session, where `sessionKey` is a SubTurn's or a scheduled job's. */
  chatSessionKey?: string;
  turnId: string;
  callId: string;
  /** Unique to this call, and the same if a crash makes it run again. */
  idempotencyKey: string;
  /** Where the message that started the turn came from. */
  context: InboundContext;
  /** The W3C trace context of this call, if it is part of a trace. */
  traceparent?: string;
  /** That message's `context` field. It may hold a secret, so keep it out of the result. */
  callerContext?: unknown;
  /** Fires on a hard abort and at the deadline. */
  signal: AbortSignal;
  spawnSubTurn(config: SubTurnConfig): Promise<ToolResult>;
}
