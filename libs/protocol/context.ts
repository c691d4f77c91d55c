/** Where a message came from, trimmed, with empty fields left out. Routing reads it and hooks see it. */
export interface InboundContext {
  channel: string;
  chat_id: string;
  account?: string;
  chat_type?: string;
  topic_id?: string;
  space_id?: string;
  space_type?: string;
  sender_id?: string;
  sender_name?: string;
  message_id?: string;
  mentioned?: boolean;
  reply_to_message_id?: string;
  reply_to_sender_id?: string;
}

/** What a session key was made from, as PicoClaw's metadata files hold it. */
export interface SessionScope {
  version: 1;
  agent_id: string;
  channel: string;
  account: string;
  dimensions: string[];
  values: Record<string, string>;
}

/** Which agent and session a message belongs to. */
export interface Route {
  agentId: string;
  sessionKey: string;
  /** `default`, `dispatch.rule` or `dispatch.rule:<name>`. */
  matchedBy: string;
  /** The dimensions that the policy names, whether or not the message has a value for each. */
  dimensions: string[];
  scope: SessionScope;
  aliases: string[];
}
