// Whose data is whose. A person is a sender in a channel; what is said in a group belongs to the group.
import type { InboundContext } from "./context.ts";
import { sha256 } from "./text.ts";

export type Speaker = Pick<InboundContext, "channel" | "chat_id" | "chat_type" | "sender_id" | "account">;

export function isDirect({ chat_type }: Pick<Speaker, "chat_type">): boolean {
  return !chat_type || chat_type === "direct";
}

/** A message that names no sender counts as its chat's. */
export function senderId({ sender_id, chat_id }: Speaker): string {
  return sender_id || chat_id;
}

/** Names a person in keys and paths. Letter case counts. */
export function personToken(channel: string, sender: string): string {
  return sha256(JSON.stringify(["person", channel, sender])).slice(0, 32);
}

/** The person of a direct chat, or else the group. */
export function holderOf(speaker: Speaker): string {
  const { channel, chat_id } = speaker;
  if (isDirect(speaker)) return personToken(channel, senderId(speaker));
  return sha256(JSON.stringify(["group", channel, chat_id])).slice(0, 32);
}

/** Two accounts may be two tenants whose ids overlap, so nothing passes between them. */
export function sameHolder(a: Speaker, b: Speaker): boolean {
  return holderOf(a) === holderOf(b) && accountOf(a) === accountOf(b);
}

export function accountOf({ account }: Pick<Speaker, "account">): string {
  return account || "default";
}

/** Whose a stored file is: a channel's, and within it a person's or a group's. */
export interface MediaOwner {
  owner: string;
  holder?: string;
}

export function mediaOwner(speaker: Speaker): MediaOwner {
  return { owner: speaker.channel, holder: holderOf(speaker) };
}

/** The ids of a holder's files start with this, so that a path or a listing shows whose they are. */
export function mediaPrefix(holder: string): string {
  return holder.slice(0, 14);
}
