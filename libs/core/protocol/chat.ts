import { z } from "zod";
import { Usage } from "./usage.ts";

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

const ProviderData = z.record(z.string(), z.record(z.string(), z.unknown()));

/** What a reply holds that only its own model is sent back: reasoning, signatures, and the order that they came in. */
export const NativeReply = z.object({
  /** The protocol and the id of the model. */
  model: z.string(),
  /** It was made without the model's earlier reasoning, which the provider had refused. That stays out from now on. */
  fresh: z.boolean().optional(),
  /** It was made with only this many of the earlier images, as the provider had refused more. The others stay out. */
  keptImages: z.number().optional(),
  /** Chat completions: more fields of the message. */
  fields: z.record(z.string(), z.unknown()).optional(),
  /** The other protocols. Text and calls are only pointed at, so that what a hook has removed is not sent. */
  parts: z
    .array(
      z.discriminatedUnion("type", [
        z.object({ type: z.literal("reasoning"), text: z.string(), data: ProviderData.optional() }),
        z.object({ type: z.literal("text"), length: z.number(), data: ProviderData.optional() }),
        z.object({ type: z.literal("call"), data: ProviderData.optional() }),
      ]),
    )
    .optional(),
});
export type NativeReply = z.infer<typeof NativeReply>;

export const Said = z.object({ content: z.string(), attachments: z.array(Attachment).optional() });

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
  /** When it was sent and by whom: a line that the model sees after the text. */
  krill_stamp: z.string().optional().catch(undefined),
  /** What Krill told the model just before this reply. It is sent again each time, so that a request only grows. */
  krill_prompt: z.string().optional().catch(undefined),
  /** On the result of a `message` call: what it sent to this chat, which a hook may have changed from the arguments. */
  krill_said: Said.optional().catch(undefined),
  /** The inbound messages that it was made from. */
  krill_message_ids: z.array(z.string()).optional().catch(undefined),
  krill_native: NativeReply.optional().catch(undefined),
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
