import { randomUUID } from "node:crypto";
import { KrillError, sha256 } from "#core/protocol";
import { parseCommand } from "#core/turn";
import type { RedisClient } from "#infra/redis";
import { type CompletionRequest, imagesOf, textOf } from "./openai-wire.ts";

const REMEMBERED_SEC = 30 * 86_400;

type Line = [role: string, text: string];

/** The chat that a request belongs to, and the one message that it adds there. */
export interface Thread {
  chat_id: string;
  content: string;
  media: string[];
  /** Lets the client's next request, which will end in this answer, find the chat. */
  remember(answer: string): Promise<void>;
}

/**
 * An OpenAI client sends the whole conversation each time, while a session keeps its own. Unless the client names a
 * chat, the conversation so far is its name: each answer leaves a hash of it in Redis for the next request to claim.
 */
export async function findThread(redis: RedisClient, request: CompletionRequest, named?: string): Promise<Thread> {
  const spoken = request.messages.filter(({ role }) => role === "user" || role === "assistant");
  const start = spoken.findLastIndex(({ role }) => role === "assistant") + 1;
  const lines = spoken.map((message): Line => [message.role, textOf(message).trim()]);
  const [earlier, added] = [lines.slice(0, start), spoken.slice(start)];
  const message = { content: added.map(textOf).join("\n\n"), media: added.flatMap(imagesOf) };
  if (!message.content.trim() && message.media.length === 0) {
    throw new KrillError("invalid_request", "messages: must end with a user message that has text or an image.", {
      field: "messages",
    });
  }
  if (named) return { ...message, chat_id: named, remember: async () => {} };
  if (redis.status !== "ready") throw new KrillError("unavailable", "Redis is out of reach. Try again shortly.");

  const keyOf = (said: Line[]): string => `krill:thread:${sha256(JSON.stringify([request.model, request.user, said]))}`;
  // Claimed once: a second request from the same point, such as "regenerate", must not see the first one's answer.
  const known = earlier.length > 0 ? await redis.getdel(keyOf(earlier)) : null;
  const chat_id = known ?? randomUUID();
  const needsQuoting = !known && earlier.length > 0 && !parseCommand(message.content);
  const quoted = earlier.map(([role, text]) => `${role}: ${text}`).join("\n\n");
  return {
    chat_id,
    content: needsQuoting
      ? `[The conversation so far]\n${quoted}\n\n[New message]\n${message.content}`
      : message.content,
    media: message.media,
    async remember(answer) {
      if (redis.status !== "ready") return;
      // If this fails, the next request starts a chat with the conversation quoted.
      await redis.set(keyOf([...lines, ["assistant", answer.trim()]]), chat_id, "EX", REMEMBERED_SEC).catch(() => {});
    },
  };
}
