import { randomUUID } from "node:crypto";
import { sha256 } from "#core/protocol";
import { parseCommand } from "#core/turn";
import type { RedisClient } from "#infra/redis";

export const REMEMBERED_SEC = 30 * 86_400;

/** One entry of the conversation that a request repeats, in either of OpenAI's formats. */
export interface Line {
  role: "user" | "assistant" | "tool";
  text: string;
  media: string[];
  /** Of a tool's result. */
  callId?: string;
  /** Of an assistant's tool call, as text. */
  calls?: string;
}

export interface Conversation {
  model: string;
  user?: string;
  lines: Line[];
}

/** What came up to the assistant's last word, and what the request adds. */
export function split(lines: Line[]): [earlier: Line[], added: Line[]] {
  const start = lines.findLastIndex(({ role }) => role === "assistant") + 1;
  return [lines.slice(0, start), lines.slice(start)];
}

function keyOf({ model, user }: Conversation, lines: Pick<Line, "role" | "text">[]): string {
  const said = lines.flatMap(({ role, text }) =>
    role === "user" || (role === "assistant" && text.trim()) ? [[role, text.trim()]] : [],
  );
  return `krill:thread:${sha256(JSON.stringify([model, user, said]))}`;
}

/**
 * An OpenAI client sends the whole conversation each time, while a session keeps its own. So the conversation so far is
 * the chat's name: each answer leaves a hash of it in Redis for the next request to claim. `quotes` is set if a new chat
 * must be told what came before.
 */
export async function findThread(
  redis: RedisClient,
  conversation: Conversation,
): Promise<{ chat_id: string; quotes: boolean }> {
  const [earlier] = split(conversation.lines);
  // Claimed once: a second request from the same point, such as "regenerate", must not see the first one's answer.
  const known = earlier.length > 0 ? await redis.getdel(keyOf(conversation, earlier)) : null;
  return { chat_id: known ?? randomUUID(), quotes: !known && earlier.length > 0 };
}

/** If this fails, the next request starts a chat with the conversation quoted. */
export async function rememberThread(
  redis: RedisClient,
  conversation: Conversation,
  answer: string,
  chat_id: string,
): Promise<void> {
  const key = keyOf(conversation, [...conversation.lines, { role: "assistant", text: answer }]);
  await redis.set(key, chat_id, "EX", REMEMBERED_SEC).catch(() => {});
}

/** The one message that a request adds to its chat. */
export function messageOf(lines: Line[], quotes: boolean): { content: string; media: string[] } {
  const [earlier, added] = split(lines);
  const content = added.map(({ role, text }) => (role === "tool" ? `[Tool result] ${text}` : text)).join("\n\n");
  const media = added.flatMap((line) => line.media);
  if (!quotes || parseCommand(content)) return { content, media };
  const quoted = earlier.map(({ role, text, calls }) => `${role}: ${[text.trim(), calls].filter(Boolean).join("\n")}`);
  return { content: `[The conversation so far]\n${quoted.join("\n\n")}\n\n[New message]\n${content}`, media };
}
