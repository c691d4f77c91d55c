import { z } from "zod";
import { Attachment } from "./chat.ts";
import { Usage } from "./usage.ts";

const common = {
  id: z.string().describe("The same if a crash makes Krill publish the message again."),
  channel: z.string(),
  chat_id: z.string(),
  account: z.string().optional(),
  topic_id: z.string().optional(),
  sender_id: z.string().optional().describe("Only on the refusal of a message that reached no session."),
  agent_id: z.string(),
  session_key: z.string(),
  turn_id: z.string().describe("Empty when no turn ran."),
  in_reply_to: z.array(z.string()),
  content: z.string(),
  media: z.array(z.string()),
  attachments: z.array(Attachment).optional().describe("Name and type of each item of `media`."),
  metadata: z.unknown().optional(),
};

export const Reply = z.object({
  ...common,
  kind: z.literal("reply"),
  final: z.literal(true),
  usage: Usage,
  model: z.string().optional().describe("The entry of model_list that answered."),
  data: z.unknown().optional().describe("With a `response_format`: the answer, parsed and checked."),
  truncated: z.literal(true).optional().describe("The model's output limit or a filter cut the answer short."),
});
export type Reply = z.infer<typeof Reply>;

export const ErrorReply = z.object({
  ...common,
  kind: z.literal("error"),
  final: z.literal(true),
  code: z.string(),
  usage: Usage.optional(),
});
export type ErrorReply = z.infer<typeof ErrorReply>;

export const InterimMessage = z.object({
  ...common,
  kind: z.literal("message"),
  final: z.literal(false),
  reply_to_message_id: z.string().optional(),
  replaces: z.string().optional().describe("The id of an earlier tool announcement that this one may overwrite."),
  raw: z.record(z.string(), z.string()).optional(),
});
export type InterimMessage = z.infer<typeof InterimMessage>;

export const ApprovalRequest = z.object({
  ...common,
  kind: z.literal("approval"),
  final: z.literal(false),
  approval_id: z.string(),
  tool: z.string(),
  arguments: z.record(z.string(), z.unknown()),
  expires_at: z.string(),
});
export type ApprovalRequest = z.infer<typeof ApprovalRequest>;

export const ToolCallRequest = z.object({
  ...common,
  kind: z.literal("tool_call"),
  final: z.literal(false),
  call_id: z.string(),
  tool: z.string(),
  arguments: z.record(z.string(), z.unknown()),
  expires_at: z.string(),
});
export type ToolCallRequest = z.infer<typeof ToolCallRequest>;

export const OutboundMessage = z.discriminatedUnion("kind", [
  Reply,
  ErrorReply,
  InterimMessage,
  ApprovalRequest,
  ToolCallRequest,
]);
export type OutboundMessage = z.infer<typeof OutboundMessage>;

export const Delta = z.object({
  chat_id: z.string(),
  session_key: z.string(),
  turn_id: z.string(),
  in_reply_to: z.array(z.string()),
  iteration: z.number().describe("The round of model and tools, from 1, as in the `attrs` of runtime events."),
  attempt: z.number().describe("Rises with each model request of the turn. A new attempt replaces the text before it."),
  seq: z.number().describe("Counts from 0 within an attempt."),
  text: z.string(),
});
export type Delta = z.infer<typeof Delta>;

/** Anything that a sender may see of its message. */
export type Progress = OutboundMessage | (Delta & { kind: "delta"; final: false });
