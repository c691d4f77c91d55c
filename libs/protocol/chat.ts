import { z } from "zod";

/** Go writes `null` for an empty list or map, so stored and hook-made values may hold it anywhere. */
export function optional<T extends z.ZodType>(schema: T): z.ZodOptional<z.ZodPreprocess<z.ZodOptional<T>>> {
  return z.preprocess((value) => value ?? undefined, schema.optional()).optional();
}

/** Loose, so that provider fields such as `extra_content.google.thought_signature` travel back unchanged. */
export const ToolCall = z.looseObject({
  id: z.string().catch(""),
  type: z.string().catch("function"),
  function: z.looseObject({
    name: z.string().catch(""),
    /** A JSON object, as a string. */
    arguments: z.string().catch(""),
  }),
});
export type ToolCall = z.infer<typeof ToolCall>;

export const Attachment = z.object({
  type: optional(z.string()),
  ref: optional(z.string()),
  url: optional(z.string()),
  filename: optional(z.string()),
  content_type: optional(z.string()),
});
export type Attachment = z.infer<typeof Attachment>;

/** One message of a conversation, in the form of a line of a PicoClaw session file. */
export const ChatMessage = z.looseObject({
  role: z.enum(["system", "user", "assistant", "tool"]),
  content: z.preprocess((value) => value ?? "", z.string()),
  created_at: optional(z.string()),
  model_name: optional(z.string()),
  reasoning_content: optional(z.string()),
  reasoning_details: optional(z.array(z.unknown())),
  tool_call_id: optional(z.string()),
  /** `media://` references in a history; data URLs in a request to a provider. */
  media: optional(z.array(z.string())),
  attachments: optional(z.array(Attachment)),
  tool_calls: optional(z.array(ToolCall)),
  system_parts: optional(z.array(z.looseObject({ text: z.string().catch("") }))),
});
export type ChatMessage = z.infer<typeof ChatMessage>;

export const ToolDefinition = z.object({
  type: z.literal("function").catch("function"),
  function: z.object({
    name: z.string().min(1),
    description: z.string().catch(""),
    parameters: z.record(z.string(), z.unknown()).catch({ type: "object", properties: {} }),
  }),
});
export type ToolDefinition = z.infer<typeof ToolDefinition>;

export const Usage = z.object({
  prompt_tokens: z.number().catch(0),
  completion_tokens: z.number().catch(0),
  total_tokens: z.number().catch(0),
});
export type Usage = z.infer<typeof Usage>;

/** What one model call gave. */
export const ModelReply = z.object({
  content: z.preprocess((value) => value ?? "", z.string()),
  tool_calls: z.preprocess((value) => value ?? [], z.array(ToolCall)),
  /** `stop`, `tool_calls` or `truncated`. The calls, not this, decide what happens next. */
  finish_reason: z.string().catch("stop"),
  usage: optional(Usage),
  reasoning: optional(z.string()),
  reasoning_content: optional(z.string()),
  reasoning_details: optional(z.array(z.unknown())),
});
export type ModelReply = z.infer<typeof ModelReply>;

export const ToolResult = z.object({
  /** The content of the tool message. */
  for_llm: z.preprocess((value) => value ?? "", z.string()),
  /** Sent to the chat unless `silent`. */
  for_user: optional(z.string()),
  silent: optional(z.boolean()),
  is_error: optional(z.boolean()),
  /** The real result comes later, as a system message. */
  async: optional(z.boolean()),
  media: optional(z.array(z.string())),
  artifact_tags: optional(z.array(z.string())),
  /** The media go to the user, and no further answer is needed. */
  response_handled: optional(z.boolean()),
  /** Hidden tools that a search found; they are offered for the next few tool rounds. */
  revealed_tools: optional(z.array(z.string())),
});
export type ToolResult = z.infer<typeof ToolResult>;

export function toolError(text: string): ToolResult {
  return { for_llm: text, is_error: true };
}
