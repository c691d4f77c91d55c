import { z } from "zod";

/** Where a message came from, trimmed, with empty fields left out. Routing reads it and hooks see it. */
export const InboundContext = z.object({
  channel: z.string(),
  chat_id: z.string(),
  account: z.string().optional(),
  chat_type: z.string().optional(),
  topic_id: z.string().optional(),
  space_id: z.string().optional(),
  space_type: z.string().optional(),
  sender_id: z.string().optional(),
  sender_name: z.string().optional(),
  message_id: z.string().optional(),
  mentioned: z.boolean().optional(),
  reply_to_message_id: z.string().optional(),
  reply_to_sender_id: z.string().optional(),
});
export type InboundContext = z.infer<typeof InboundContext>;

/** What a session key was made from, as PicoClaw's metadata files hold it. */
export const SessionScope = z.object({
  version: z.literal(1),
  agent_id: z.string(),
  channel: z.string(),
  account: z.string(),
  dimensions: z.array(z.string()),
  values: z.record(z.string(), z.string()),
});
export type SessionScope = z.infer<typeof SessionScope>;

/** Which agent and session a message belongs to. */
export const Route = z.object({
  agentId: z.string(),
  sessionKey: z.string(),
  /** `default`, `dispatch.rule` or `dispatch.rule:<name>`. */
  matchedBy: z.string(),
  /** The dimensions that the policy names, whether or not the message has a value for each. */
  dimensions: z.array(z.string()),
  scope: SessionScope,
  aliases: z.array(z.string()),
});
export type Route = z.infer<typeof Route>;
