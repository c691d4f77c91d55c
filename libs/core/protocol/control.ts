import { z } from "zod";
import { ChatMessage, optional } from "./chat.ts";
import { ChatAddress, Id } from "./inbound.ts";
import { CHANNEL_PATTERN } from "./subjects.ts";

const WEEK_MS = 7 * 86_400_000;

export const Channel = z.string().trim().toLowerCase().regex(CHANNEL_PATTERN, "must be one token of a-z, 0-9, _ and -");

const session_key = z.string().trim().min(1).max(1024);

export const SteeringMode = z.enum(["one-at-a-time", "all"]);
export type SteeringMode = z.infer<typeof SteeringMode>;

export const SubTurnReport = z.object({
  id: z.string(),
  status: z.enum(["queued", "running", "completed", "failed", "canceled"]),
  agent_id: z.string(),
  label: z.string(),
  task: z.string(),
  parent_turn_id: z.string(),
});

export const SessionReport = z.object({
  session_key: z.string(),
  status: z.enum(["idle", "running", "waiting"]),
  turn_id: z.string().optional(),
  summary: z.string(),
  history: z.array(ChatMessage),
  history_omitted: z.number().optional().describe("Oldest messages left out so that the reply fits one NATS message."),
  queued: z.array(z.object({ id: z.string(), content: z.string() })),
  subturns: z.array(SubTurnReport),
});
export type SessionReport = z.infer<typeof SessionReport>;

/** Each verb's request, and what a successful reply holds besides `ok`. */
export const CONTROL_VERBS = {
  steer: {
    request: z.object({
      session_key,
      content: z.string().refine((text) => text.trim() !== "", "must not be empty"),
      message_id: optional(Id),
    }),
    reply: z.object({ message_id: z.string() }),
  },
  continue: { request: z.object({ session_key }), reply: z.object({ started: z.boolean() }) },
  interrupt: {
    request: z.object({ session_key, hint: optional(z.string().max(10_000)) }),
    reply: z.object({ interrupted: z.boolean() }),
  },
  abort: { request: z.object({ session_key }), reply: z.object({ stopped: z.boolean() }) },
  steering_mode: {
    request: z.object({ session_key, mode: optional(z.string().trim().toLowerCase().pipe(SteeringMode)) }),
    reply: z.object({ mode: SteeringMode }),
  },
  session: { request: z.object({ session_key }), reply: SessionReport },
  approve: {
    request: z.object({
      session_key,
      approval_id: z.string().trim().min(1).max(200),
      approved: z.boolean(),
      reason: optional(z.string().max(10_000)),
    }),
    reply: z.object({}),
  },
  route: {
    request: ChatAddress.extend({ channel: Channel, message_id: optional(Id) }),
    reply: z.object({
      session_key: z.string(),
      agent_id: z.string(),
      seen_ms_ago: z.number().optional().describe("Set if the session has had this `message_id` from this chat."),
    }),
  },
  missed: {
    request: z.object({
      channel: Channel,
      within_ms: z.number().min(0).max(WEEK_MS).describe("How far back to look."),
      from: optional(z.int().min(1)).describe("The `next` of the previous reply."),
    }),
    reply: z.object({
      messages: z.array(z.unknown()).describe("The channel's outbound messages, oldest first."),
      next: z.number().optional().describe("Absent when there are no more."),
    }),
  },
  media: {
    request: z.object({ ref: z.string().max(200), offset: optional(z.int().min(0)) }),
    reply: z.object({
      filename: z.string(),
      content_type: z.string(),
      size: z.number(),
      data: z.string().describe("Base64 of the bytes from `offset` on."),
      next_offset: z.number().optional().describe("Ask again with this offset. Absent at the end of the file."),
    }),
  },
};

export type ControlVerb = keyof typeof CONTROL_VERBS;
export type ControlRequest<V extends ControlVerb> = z.infer<(typeof CONTROL_VERBS)[V]["request"]>;
export type ControlReply<V extends ControlVerb> = z.infer<(typeof CONTROL_VERBS)[V]["reply"]>;

export const ControlFailure = z.object({ ok: z.literal(false), code: z.string(), message: z.string() });
export type ControlFailure = z.infer<typeof ControlFailure>;
