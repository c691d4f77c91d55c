import { ChatMessage, cutBytes, describeIssues } from "#core/protocol";

/** PicoClaw fails to read a whole session if one line reaches 10 MiB. The margin is for the time and the number. */
const LONGEST_MESSAGE = 10 * 1024 * 1024 - 256;
const CUT_MARKER = "\n[truncated: too large for a session file]";

/** A reply that is nothing but reasoning. Providers refuse it when it is sent back. */
export function isBareThought(message: ChatMessage): boolean {
  const { role, content, reasoning_content, tool_calls, media, attachments, tool_call_id } = message;
  if (role !== "assistant" || !reasoning_content?.trim() || content.trim()) return false;
  return !tool_calls?.length && !media?.length && !attachments?.length && !tool_call_id;
}

export function isStorable(message: ChatMessage): boolean {
  return message.role !== "system" && !isBareThought(message);
}

export function encodeLine(message: ChatMessage, seq?: number): string {
  const { role, content, created_at, ...rest } = withinLineLimit(message);
  const filled = Object.entries(rest).filter(([, value]) => value !== "" && !(Array.isArray(value) && !value.length));
  const time = created_at || new Date().toISOString();
  return `${JSON.stringify({ role, content, created_at: time, ...Object.fromEntries(filled), krill_seq: seq })}\n`;
}

/** Throws, with the reason, if the text is not a message. */
export function decodeLine(text: string): { message: ChatMessage; seq: number | undefined } {
  const parsed = ChatMessage.safeParse(parseJson(text));
  if (!parsed.success) throw new Error(describeIssues(parsed.error));
  const { krill_seq, ...message } = parsed.data;
  return { message, seq: Number.isSafeInteger(krill_seq) ? (krill_seq as number) : undefined };
}

/** The parser's own message quotes the text, which is someone's conversation and is not for a log. */
function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new Error("not valid JSON");
  }
}

export function withinLineLimit(message: ChatMessage): ChatMessage {
  const size = (value: unknown): number => Buffer.byteLength(JSON.stringify(value));
  if (size(message) <= LONGEST_MESSAGE) return message;

  const { role, created_at, tool_call_id } = message;
  const tool_calls = message.tool_calls?.map((call) => ({ ...call, function: { ...call.function, arguments: "{}" } }));
  const frames = [message, { role, created_at, tool_call_id, tool_calls }];
  const frame = frames.find((rest) => size({ ...rest, content: "" }) < LONGEST_MESSAGE / 2) ?? { role, created_at };
  // Escapes make text longer by a factor that depends on the text, so close in on the limit.
  for (let bytes = LONGEST_MESSAGE; ; bytes = Math.floor(bytes * 0.8)) {
    const cut = { ...frame, content: cutBytes(message.content, bytes) + CUT_MARKER };
    if (size(cut) <= LONGEST_MESSAGE) return cut;
  }
}
