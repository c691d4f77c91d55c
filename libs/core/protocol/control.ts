import { z } from "zod";
import { ChatMessage, optional } from "./chat.ts";
import { ChatAddress, Id } from "./inbound.ts";
import { TurnRequest } from "./request.ts";
import { SCHEDULE_VERBS } from "./schedules.ts";
import { CHANNEL_PATTERN } from "./subjects.ts";
import { USAGE_DAYS, USAGE_DIMENSIONS, UsageRow } from "./usage.ts";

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
  awaited_call: z.string().optional().describe("The `call_id` of the caller's tool that the turn waits for."),
  summary: z.string(),
  history: z.array(ChatMessage),
  history_omitted: z.number().optional().describe("Oldest messages left out so that the reply fits one NATS message."),
  queued: z.array(z.object({ id: z.string(), content: z.string() })),
  subturns: z.array(SubTurnReport),
});
export type SessionReport = z.infer<typeof SessionReport>;

const sender_id = Id.refine((id) => id !== "", "must not be empty");
const ownChannel = optional(Channel).describe("Default: the channel of the subject or the token.");

export const UsageQuery = z.object({
  channel: ownChannel,
  account: optional(Id),
  sender_id: optional(Id),
  days: z.int().min(1).max(USAGE_DAYS).default(31).describe("How many UTC days, today included."),
  by: z.array(z.enum(USAGE_DIMENSIONS)).default([]).describe("What to group `rows` by."),
});
export type UsageQuery = z.infer<typeof UsageQuery>;

export const OwnSession = z.object({
  session_key: z.string(),
  chat_id: z.string(),
  account: z.string().optional(),
  topic_id: z.string().optional(),
  agent_id: z.string(),
  title: z.string().describe("The start of the first message that the model still sees."),
  updated_at: z.string(),
});
export type OwnSession = z.infer<typeof OwnSession>;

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
  tool_result: {
    request: z.object({
      session_key,
      call_id: z.string().trim().min(1).max(200),
      content: z.string(),
      is_error: optional(z.boolean()),
      request: optional(TurnRequest).describe("Replaces the instructions, format and tools for the rest of the turn."),
    }),
    reply: z.object({}),
  },
  fork: {
    request: z.object({
      session_key,
      before_message_id: optional(Id).describe("Default: the copy has every finished turn."),
      chat_id: ChatAddress.shape.chat_id,
      channel: optional(Channel).describe("Default: the session's."),
      model: optional(z.string().trim()).describe("The model of the copy, as `/switch` would set it."),
    }),
    reply: z.object({ session_key: z.string() }),
  },
  route: {
    request: ChatAddress.extend({ channel: ownChannel, message_id: optional(Id) }),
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
  lease: {
    request: z.object({
      name: z.string().trim().min(1).max(200),
      holder: z.string().trim().min(1).max(200).describe("Names the replica that asks."),
      ttl_ms: z.int().min(0).max(WEEK_MS).describe("How long it lasts from now. 0 gives it up."),
      channel: optional(Channel).describe("Whose lease it is. Default: the caller's."),
    }),
    reply: z.object({ held: z.boolean() }),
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
  sessions: {
    request: z.object({
      channel: ownChannel,
      sender_id: optional(sender_id).describe("Required, unless a token says who asks."),
      limit: z.int().min(1).max(1000).default(200),
    }),
    reply: z.object({ sessions: z.array(OwnSession).describe("The person's direct chats, newest first.") }),
  },
  transcript: {
    request: z.object({
      session_key,
      limit: z.int().min(1).max(1000).default(100),
      before: optional(z.int().min(0)).describe("The `before` of the previous reply."),
    }),
    reply: z.object({
      messages: z
        .array(ChatMessage.extend({ message_id: z.string().optional().describe("Of a person's message.") }))
        .describe("Oldest first, summarised ones too."),
      before: z.number().optional().describe("Absent when there are no older messages."),
    }),
  },
  usage: {
    request: UsageQuery,
    reply: z.object({
      total: UsageRow,
      days: z.array(UsageRow).describe("The days with any call, oldest first."),
      rows: z.array(UsageRow).describe("The dearest first."),
      rows_omitted: z.number().optional(),
    }),
  },
  erase: {
    request: z
      .object({ channel: ownChannel, sender_id: optional(sender_id), session_key: optional(session_key) })
      .refine(({ sender_id, session_key }) => !sender_id !== !session_key, {
        path: ["sender_id"],
        error: "give either sender_id or session_key",
      }),
    reply: z.object({
      done: z.boolean().describe("False if the erasure is still under way. It goes on, and asking again waits for it."),
    }),
  },
  ...SCHEDULE_VERBS,
};

export type ControlVerb = keyof typeof CONTROL_VERBS;
export type ControlRequest<V extends ControlVerb> = z.infer<(typeof CONTROL_VERBS)[V]["request"]>;
export type ControlReply<V extends ControlVerb> = z.infer<(typeof CONTROL_VERBS)[V]["reply"]>;

export const ControlFailure = z.object({ ok: z.literal(false), code: z.string(), message: z.string() });
export type ControlFailure = z.infer<typeof ControlFailure>;
