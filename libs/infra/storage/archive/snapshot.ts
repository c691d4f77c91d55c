import type { ChatMessage, SessionScope } from "#core/protocol";
import { isStorable, withinLineLimit } from "./lines.ts";
import { type StoredSession, sequenceGuesses } from "./stored-session.ts";

/** An active session as the runtime holds it. */
export interface Snapshot {
  /** Consecutive; the first has the number `firstSeq`. */
  messages: ChatMessage[];
  firstSeq: number;
  /** The number of the first visible message. At least `firstSeq`. */
  visibleFrom: number;
  summary: string;
  /** Cleared or imported: the file becomes exactly these messages, and is never filled from an alias again. */
  replace: boolean;
  scope?: SessionScope;
  aliases: string[];
  /** Small settings of the session. */
  extras: Record<string, string>;
}

export interface Numbered {
  seq: number;
  message: ChatMessage;
}

export function numbered({ messages, firstSeq }: Snapshot): Numbered[] {
  return messages
    .map((message, index) => ({ seq: firstSeq + index, message }))
    .filter(({ message }) => isStorable(message));
}

/**
 * The messages that the file lacks. Sequence numbers say where the file should end, and its content must agree.
 * If it does not, someone else changed the file, and all are missing: a repeat among the skipped lines does no harm.
 */
export function missingFrom(session: StoredSession, snapshot: Snapshot): Numbered[] {
  const messages = numbered(snapshot);
  const { entries } = session.transcript;
  const agrees = (nextSeq: number): boolean =>
    nextSeq <= snapshot.firstSeq + snapshot.messages.length &&
    messages
      .filter(({ seq }) => seq < nextSeq)
      .every(({ seq, message }, index, present) => {
        const stored = entries[entries.length - present.length + index]?.message;
        return stored
          ? isSame(stored, message) || isSame(stored, withinLineLimit(message))
          : seq < snapshot.visibleFrom;
      });
  const nextSeq = sequenceGuesses(session).find(agrees) ?? 0;
  return messages.filter(({ seq }) => seq >= nextSeq);
}

function isSame(stored: ChatMessage, message: ChatMessage): boolean {
  return (
    stored.role === message.role &&
    stored.content === message.content &&
    (stored.tool_call_id ?? "") === (message.tool_call_id ?? "") &&
    (stored.tool_calls?.length ?? 0) === (message.tool_calls?.length ?? 0) &&
    // A message without a time got one when it was written.
    (!message.created_at || !stored.created_at || stored.created_at === message.created_at)
  );
}
