import { z } from "zod";
import { ModelReply, ToolDefinition } from "./chat.ts";

export const KeptMessage = z.object({
  role: z.string(),
  content: z.string(),
  reasoning_content: z.string().optional(),
  tool_calls: z.array(z.object({ id: z.string(), name: z.string(), arguments: z.string() })).optional(),
  tool_call_id: z.string().optional(),
  media: z.array(z.string()).optional().describe("The type, size and hash of each file. Its bytes are not kept."),
});
export type KeptMessage = z.infer<typeof KeptMessage>;

/** A request is a list of parts in the order that a provider caches them: each tool, and then each message. */
export const RequestPart = z.union([KeptMessage, ToolDefinition.shape.function]);
export type RequestPart = z.infer<typeof RequestPart>;

/** What is kept of a model call besides the parts of its request. */
export const KeptCall = z.object({
  turn_id: z.string(),
  iteration: z.number(),
  time: z.string().describe("When the call began."),
  duration_ms: z.number(),
  model: z.string().describe("The model that answered, or else the one that was asked first."),
  settings: z.record(z.string(), z.unknown()),
  reply: ModelReply.optional().describe("Before any `after_llm` hook. Absent if the call failed."),
  error: z.string().optional(),
});
export type KeptCall = z.infer<typeof KeptCall>;

export const KeptRequest = KeptCall.extend({
  parts: z.array(RequestPart.nullable()).describe("The tools and then the messages. Null: no longer kept."),
  previous: z
    .object({
      model: z.string(),
      shared_parts: z.number().describe("How many parts both requests start with."),
      replaced: RequestPart.optional().describe("What it had next. Absent if this request only adds to it."),
    })
    .optional()
    .describe("The request before this one, of the same session or SubTurn."),
});
export type KeptRequest = z.infer<typeof KeptRequest>;
