import {
  type ApprovalRequest,
  type InterimMessage,
  NO_USAGE,
  type OutboundMessage,
  type Reply,
  type Usage,
} from "#core/protocol";
import { needsAnswer, type Origin, type Queued, sameChat } from "./mailbox-items.ts";
import type { Session } from "./session.ts";

const SPLIT_MARKER = "<|[SPLIT]|>";

/** Whom an outbound message is for, and what it answers. */
export interface Addressee {
  /** A message that is refused before it is routed has no route. */
  origin: Pick<Origin, "context" | "metadata"> & Partial<Origin>;
  turnId: string;
  answers: string[];
}

type Envelope = Omit<OutboundMessage, "kind" | "final">;

export function envelope(id: string, { origin, turnId, answers }: Addressee, content: string): Envelope {
  const { context, route, metadata } = origin;
  return {
    id,
    channel: context.channel,
    chat_id: context.chat_id,
    account: context.account,
    topic_id: context.topic_id,
    ...(!route && { sender_id: context.sender_id }),
    agent_id: route?.agentId ?? "",
    session_key: route?.sessionKey ?? "",
    turn_id: turnId,
    in_reply_to: [...answers],
    content,
    media: [],
    metadata,
  };
}

export function turnAddressee(session: Session): Addressee {
  return { origin: session.origin, turnId: session.turn.id, answers: session.turn.answers };
}

export function senderOf({ id, origin }: { id: string; origin: Origin }): Addressee {
  return { origin, turnId: "", answers: [id] };
}

function publish(session: Session, message: OutboundMessage): void {
  session.effect({ kind: "publish", message });
}

/** Sends a non-final message and returns its id. */
export function say(session: Session, to: Addressee, content: string, extra: Partial<InterimMessage> = {}): string {
  const id = session.env.newId();
  publish(session, { ...envelope(id, to, content), kind: "message", final: false, ...extra });
  return id;
}

export function reply(
  session: Session,
  to: Addressee,
  content: string,
  details: Partial<Pick<Reply, "usage" | "model" | "truncated" | "data">> = {},
): void {
  const split =
    session.config.agents.defaults.split_on_marker && content.includes(SPLIT_MARKER) && !("data" in details);
  const parts = split ? content.split(SPLIT_MARKER).flatMap((part) => part.trim() || []) : [content];
  for (const part of parts.slice(0, -1)) say(session, to, part);
  publish(session, {
    ...envelope(session.env.newId(), to, parts.at(-1) ?? ""),
    kind: "reply",
    final: true,
    usage: NO_USAGE,
    ...details,
  });
}

export function replyError(
  session: Session,
  to: Addressee,
  code: string,
  content: string,
  usage: Usage = NO_USAGE,
): void {
  publish(session, { ...envelope(session.env.newId(), to, content), kind: "error", final: true, code, usage });
}

export function askApproval(
  session: Session,
  request: Pick<ApprovalRequest, "approval_id" | "tool" | "arguments" | "expires_at">,
): void {
  const content = `May the agent run the tool "${request.tool}"?`;
  const base = envelope(session.env.newId(), turnAddressee(session), content);
  publish(session, { ...base, kind: "approval", final: false, ...request });
}

/** Takes the items from the mailbox, and answers those of each chat with one error. */
export function refuse(session: Session, items: readonly Queued[], code: string, content: string): void {
  const chats: Addressee[] = [];
  for (const item of items) {
    session.take(item);
    if (!needsAnswer(item)) continue;
    const chat = chats.find(({ origin }) => sameChat(origin, item.origin));
    if (chat) chat.answers.push(item.id);
    else chats.push(senderOf(item));
  }
  for (const chat of chats) replyError(session, chat, code, content);
}
