import { sessionToken } from "#core/protocol";
import { emit } from "./emit.ts";
import { asRoot, type MessageItem, type Origin, withContextOnly } from "./mailbox-items.ts";
import type { Session } from "./session.ts";

/** Returns a late result to the root session as a system message, to be answered in the chat that started the work. */
export function queueFollowUp(session: Session, origin: Origin, turnId: string, tool: string, content: string): void {
  const id = session.env.newId();
  const item: MessageItem = {
    kind: "message",
    id,
    source: "system",
    content: `[System: async:${tool}] ${content}`,
    media: [],
    origin: { ...asRoot(withContextOnly(origin)), followUps: (origin.followUps ?? 0) + 1 },
  };
  session.effect({ kind: "post", post: { to: sessionToken(origin.route.sessionKey), letter: item, id } });
  emit(
    session,
    "agent.follow_up.queued",
    { SourceTool: tool, ContentLen: Buffer.byteLength(content) },
    { origin, turnId },
  );
}

/** What is already on its way from earlier work will start no turn. */
export function disownEarlierWork(session: Session): void {
  if (session.isSubTurn) return;
  session.state.preferences.workId = session.env.newId();
  session.draft.edited = true;
}

export function isDisowned({ state }: Session, { workId }: Origin): boolean {
  return workId !== undefined && workId !== state.preferences.workId;
}
