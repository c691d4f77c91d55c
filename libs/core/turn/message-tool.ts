import { isPublic } from "#core/config";
import { type Attachment, CHANNEL_PATTERN, sha256, type ToolResult, toolError } from "#core/protocol";
import { isTrusted } from "./actor-tools.ts";
import { say, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";

export interface MessageArguments {
  content?: string;
  channel?: string;
  chat_id?: string;
  reply_to_message_id?: string;
}

export function sendMessage(session: Session, args: MessageArguments, attachments: Attachment[]): ToolResult {
  const { context, route } = session.origin;
  const content = args.content ?? "";
  const channel = args.channel?.trim().toLowerCase() || context.channel;
  const chat_id = args.chat_id?.trim() || context.chat_id;
  if (!content.trim() && attachments.length === 0) return toolError("there is nothing to send: give content");
  if (!CHANNEL_PATTERN.test(channel)) return toolError(`"${channel}" is not a channel name`);
  const here = channel === context.channel && chat_id === context.chat_id;
  if (!here && isPublic(session.config)) return toolError("you can write only to the current chat");
  if (channel !== context.channel && !isTrusted(session.config, context.channel)) {
    return toolError(
      `a turn in channel "${context.channel}" may not write to channel "${channel}". The operator can allow it in krill.trusted_channels.`,
    );
  }

  if (here) session.turn.said.push(sha256(content.trim()));
  if (here) session.batch.said = { content, ...(attachments.length > 0 && { attachments }) };
  const account = channel === context.channel ? context.account : undefined;
  // Another chat gets neither this chat's metadata nor its message ids.
  const elsewhere = { origin: { context: { channel, chat_id, account }, route }, turnId: session.turn.id, answers: [] };
  say(session, here ? turnAddressee(session) : elsewhere, content, {
    reply_to_message_id: args.reply_to_message_id,
    ...(attachments.length > 0 && { media: attachments.flatMap(({ ref }) => ref ?? []), attachments }),
  });
  return { for_llm: `Message sent to ${channel}:${chat_id}`, silent: true };
}
