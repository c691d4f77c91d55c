// What an adapter gives the bridge and gets from it. Everything that the platforms share is outside the adapters.
import type { Address } from "#client";
import type { Dialect } from "./format.ts";

/** A chat, or one thread of it. */
export interface Place {
  chat_id: string;
  topic_id?: string;
}

export interface Sender {
  id: string;
  username?: string;
  name?: string;
}

export interface IncomingFile {
  name: string;
  type?: string;
  size?: number;
  /** Called only for a message that is let in. */
  download(): Promise<Response>;
}

export interface Incoming {
  address: Place & Required<Pick<Address, "chat_type">> & Pick<Address, "account" | "space_id" | "space_type">;
  id: string;
  sender: Sender;
  /** Without the bot's mention. */
  text: string;
  mentioned: boolean;
  quoted?: { id: string; author: string; text: string };
  files: IncomingFile[];
}

export interface Button {
  label: string;
  /** At most 64 bytes. */
  data: string;
}

export interface Press {
  chat_id: string;
  isDirect: boolean;
  /** The post that has the button. */
  postId: string;
  sender: Sender;
  data: string;
}

export interface Inbox {
  connected(): void;
  /** Resolves once NATS has the message, or it is not for the agent. Only then may the platform be told so. */
  receive(message: Incoming): Promise<void>;
  /** Resolves with what to tell the one who pressed. */
  press(press: Press): Promise<string>;
}

export interface Post {
  /** In the platform's own markup. */
  text: string;
  buttons?: Button[];
  replyTo?: string;
  /** The same when a crash makes the bridge post it again. */
  key?: string;
}

export interface OutgoingFile {
  filename: string;
  contentType: string;
  bytes: Uint8Array;
}

export interface Platform {
  dialect: Dialect;
  /** Of one post with its markup, in UTF-16 units. */
  maxLength: number;
  /** The least time between two posts to one chat. */
  postGapMs: number;
  /** Holds the connection until `signal` fires. If it rejects, it is called again later. */
  listen(inbox: Inbox, signal: AbortSignal): Promise<void>;
  /** Resolves with the post's id. */
  post(place: Place, post: Post): Promise<string>;
  edit(place: Place, id: string, post: Post): Promise<unknown>;
  upload(place: Place, file: OutgoingFile): Promise<unknown>;
  typing?: { everyMs: number; show(place: Place): Promise<unknown> };
  mark?(place: Place, messageId: string, state: "seen" | "answered"): Promise<unknown>;
  /** Whether the platform will never take this request, as when the person has blocked the bot. */
  isRefusal(error: unknown): boolean;
  /** How long the platform asks to be left alone, where its library does not wait by itself. */
  retryAfterMs?(error: unknown): number | undefined;
}
