// What Redis holds of an actor, and which of it this build can read. docs/architecture.md has the rule for upgrades.
import { z } from "zod";
import { ChatMessage, errorText, parseStored, RecentMap } from "#core/protocol";
import { Effect } from "./effects.ts";
import { CommandItem, MailboxItem, MessageItem, Signal } from "./mailbox-items.ts";
import { SessionState } from "./state.ts";

/** The newest format of an actor that this build reads. A new optional field needs no new one. */
export const NEWEST_FORMAT = 1;

export const MAILBOX_KINDS = [MessageItem, CommandItem, ...Signal.options].map(({ shape }) => shape.kind.value);

const Outbox = z.array(Effect);

/** An actor that has committed nothing yet has a blank state. */
export function parseState(stateJson: string | undefined): SessionState {
  if (stateJson) return parseStored(SessionState, stateJson, "a session's state");
  return { key: "", summary: "", generation: 0, preferences: {}, children: [] };
}

/** Each turn reads its whole history, and so does the archive after it. Messages are never edited in place. */
const parsedLines = new RecentMap<string, ChatMessage>(4096);
const LONGEST_KEPT_LINE = 2048;

export function parseHistory(lines: string[]): ChatMessage[] {
  return lines.map((line) => {
    const known = parsedLines.get(line);
    const message = known ?? Object.freeze(parseStored(ChatMessage, line, "a session's history"));
    if (!known && line.length <= LONGEST_KEPT_LINE) parsedLines.set(line, message);
    return message;
  });
}

export function parseOutbox(outbox: string): Effect[] {
  return parseStored(Outbox, outbox, "a session's outbox");
}

/** An item that this build cannot read is undefined, so that the others keep their positions. */
export function parseMailbox(items: string[], report?: (cause: string) => void): (MailboxItem | undefined)[] {
  return items.map((item) => {
    try {
      return parseStored(MailboxItem, item, "a mailbox item");
    } catch (error) {
      return void report?.(errorText(error));
    }
  });
}
