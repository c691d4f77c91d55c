import { z } from "zod";
import { ChatMessage } from "./chat.ts";

/** What a tool asks of a SubTurn. Either `model` or `targetAgentId` is required. */
export const SubTurnConfig = z.object({
  /** The instruction for the task; the child's first user message. */
  systemPrompt: z.string(),
  model: z.string().optional(),
  /** Run as this agent, with its workspace, model and tools. */
  targetAgentId: z.string().optional(),
  /** An extra section of the child's system prompt. */
  actualSystemPrompt: z.string().optional(),
  /** Injected before the first model call. */
  initialMessages: z.array(ChatMessage).optional(),
  /** Exactly these tools. Absent or empty: all of the parent's. */
  tools: z.array(z.string()).optional(),
  /** Output limit of each model call. */
  maxTokens: z.number().int().positive().optional(),
  /** Also deliver the result into the parent's conversation. */
  async: z.boolean().optional(),
  /** Keep running after the parent finishes normally. */
  critical: z.boolean().optional(),
  timeoutMs: z.number().positive().optional(),
  /** Soft limit on the child's history, in code points. 0: 75 % of the context window. -1: none. */
  maxContextRunes: z.number().int().min(-1).optional(),
});
export type SubTurnConfig = z.infer<typeof SubTurnConfig>;
