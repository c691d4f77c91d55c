import { cutBytes, KrillError, type OutboundMessage } from "#core/protocol";

const size = (value: unknown): number => Buffer.byteLength(JSON.stringify(value));

/**
 * Splits a message that is too large for NATS: the start of its text goes ahead in non-final messages, and the
 * message itself carries the end. The same input gives the same parts, so the stream can drop repeats.
 */
export function splitToFit(message: OutboundMessage, maxBytes: number): OutboundMessage[] {
  if (size(message) <= maxBytes) return [message];

  let last = { ...message, content: "" };
  if (size(last) > maxBytes / 2) last = { ...last, metadata: undefined };
  if (size(last) > maxBytes / 2 && last.kind === "approval") {
    // The arguments then travel as text, so that the person still sees all of what they approve.
    const content = `${message.content}\n${JSON.stringify(last.arguments)}`;
    return splitToFit({ ...last, arguments: {}, content }, maxBytes);
  }

  const room = maxBytes - size(last) - 64;
  if (room < 64) {
    throw new KrillError(
      "message_too_large",
      `it has ${size(last)} bytes besides its text, and NATS takes ${maxBytes}`,
    );
  }
  const pieces: string[] = [];
  for (let rest = message.content; rest !== ""; ) {
    let piece = cutBytes(rest, room);
    // Escapes make text up to six times as long in JSON.
    while (size(piece) > room)
      piece = cutBytes(piece, Math.floor((Buffer.byteLength(piece) * room * 0.9) / size(piece)));
    pieces.push(piece);
    rest = rest.slice(piece.length);
  }

  const { channel, chat_id, account, topic_id, agent_id, session_key, turn_id, in_reply_to, metadata } = last;
  const address = { channel, chat_id, account, topic_id, agent_id, session_key, turn_id, in_reply_to, metadata };
  const ahead = pieces.slice(0, -1).map(
    (content, index): OutboundMessage => ({
      ...address,
      id: `${message.id}.${index + 1}`,
      kind: "message",
      final: false,
      content,
      media: [],
      raw: { message_kind: "part" },
    }),
  );
  return [...ahead, { ...last, content: pieces.at(-1) ?? "" }];
}
