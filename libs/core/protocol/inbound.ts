import { z } from "zod";
import { optional } from "./chat.ts";
import { TurnRequest } from "./request.ts";

const MAX_ID_LENGTH = 1024;

/** `42` and `"42"` are the same id. */
export const Id = z
  .union([z.string().max(MAX_ID_LENGTH), z.int()], {
    error: (issue) => (issue.input == null ? "is required" : "must be a string or an integer"),
  })
  .transform((id) => String(id).trim());

const word = z.string().max(MAX_ID_LENGTH).trim().toLowerCase();

/** The fields that decide a message's agent and session. */
export const ChatAddress = z.object({
  chat_id: Id.refine((id) => id !== "", "must not be empty").describe("The chat, as the integration names it."),
  sender_id: optional(Id),
  account: optional(Id),
  chat_type: optional(word.pipe(z.enum(["direct", "group", "channel", ""]))),
  topic_id: optional(Id),
  space_id: optional(Id),
  space_type: optional(word),
  mentioned: optional(z.boolean()),
  session_key: optional(z.string().max(MAX_ID_LENGTH).trim()).describe("Names the session instead of routing to it."),
});
export type ChatAddress = z.infer<typeof ChatAddress>;

export const InboundMessage = ChatAddress.extend({
  content: optional(z.string()).describe("The text. Required unless there is media."),
  media: optional(
    z.array(z.string().regex(/^(data:|media:\/\/)/i, "must be a data URL or a media:// reference")).max(32),
  ),
  message_id: optional(Id).describe("Repeating an id in the same channel and chat does nothing, for 24 hours."),
  sender_name: optional(Id).describe("How the model is shown the speaker, beside the id."),
  reply_to_message_id: optional(Id),
  reply_to_sender_id: optional(Id),
  metadata: optional(z.unknown()).describe("Echoed on outbound messages."),
  stream: optional(z.boolean()).describe("Publish the text on krill.deltas.<channel> as the model writes it."),
  ...TurnRequest.shape,
}).refine((message) => message.content?.trim() || message.media?.length, {
  path: ["content"],
  error: "is required when there is no media",
});
export type InboundMessage = z.infer<typeof InboundMessage>;

export const DeadLetter = z.object({
  code: z.string(),
  reason: z.string(),
  subject: z.string().describe("Where the message was published."),
  body: z.string().describe("The message as it was published."),
  body_encoding: z.literal("base64").optional().describe("Set when the body was not UTF-8."),
  truncated: z.boolean().optional().describe("The body was too large to be kept whole."),
  time: z.string(),
});
export type DeadLetter = z.infer<typeof DeadLetter>;
