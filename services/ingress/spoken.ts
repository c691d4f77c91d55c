// A conversation as its person saw it. The tools' work is left out: it may show more of the operator's systems.
import type { ChatMessage } from "#core/protocol";
import { HANDLED_NOTE } from "#core/turn";

/** Late results, `system` messages and Krill's own notes are stored in the user's role. */
const NOTE = /^\[(System: |SubTurn Result\] )/;

function isFromPerson({ role, content, krill_stamp = "" }: ChatMessage): boolean {
  return role === "user" && (!NOTE.test(content) || krill_stamp.includes(", from "));
}

/** An answer that the turn had sent already, with `message`, was not sent again. */
function wasSaid(answer: string, index: number, all: ChatMessage[]): boolean {
  for (let at = index - 1; at >= 0 && all[at]?.role !== "user"; at--) {
    if (all[at]?.krill_said?.content.trim() === answer.trim()) return true;
  }
  return false;
}

/** For `flatMap` over a session's messages. */
export function spoken(message: ChatMessage, index: number, all: ChatMessage[]): ChatMessage[] {
  const { role, media, attachments, krill_said } = message;
  if (krill_said) return [{ role: "assistant", ...krill_said }];
  if (role !== "assistant" && !isFromPerson(message)) return [];
  const isUnsent = role === "assistant" && (message.content === HANDLED_NOTE || wasSaid(message.content, index, all));
  const content = isUnsent ? "" : message.content;
  return content || media?.length || attachments?.length ? [{ role, content, media, attachments }] : [];
}
