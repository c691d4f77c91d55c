import { errorText } from "#core/protocol";
import {
  emit,
  isQueued,
  isTrusted,
  type MailboxItem,
  originOf,
  readSignal,
  refuse,
  replyError,
  senderOf,
} from "#core/turn";
import { isBucketFailure } from "#infra/storage";
import { decodeExtras } from "#runtime/actors";
import type { ActivationWith } from "./activation.ts";

/** Brings a session that Redis does not hold in from its files; a new one comes in empty. */
export async function loadSession(activation: ActivationWith<"archives" | "log" | "personIndex">): Promise<void> {
  const { session, services } = activation;
  // A bucket may be away for long, and a session that is not loaded can be stopped without its history.
  const stop = services.archives.bucket && session.mailbox.find((item) => item.kind === "abort");
  if (stop) {
    readSignal(session, stop);
    await activation.commit();
    return;
  }

  const origin = session.mailbox.map(originOf).find(Boolean);
  if (!origin) {
    for (const item of session.mailbox) session.take(item);
    return;
  }

  const { sessionKey, agentId, aliases } = origin.route;
  const { channel } = origin.context;
  const mayReach = (owner: string): boolean => owner === channel || isTrusted(session.config, channel);
  try {
    const stored = await services.archives.of(session.config, agentId).load(sessionKey, { aliases, mayReach });
    // The work of a session that has been deleted since must not bring it back.
    if (!stored.exists && session.mailbox.every(isLateWork)) {
      for (const item of session.mailbox) session.take(item);
      return;
    }
    // A job's session is none of the person's chats.
    const indexed = origin.scheduled ? undefined : services.personIndex.add(origin, session.env.now());
    await indexed?.catch((error: unknown) => {
      if (isBucketFailure(error)) throw error;
      services.log.warn({ cause: errorText(error) }, "a session could not be entered among its person's");
    });
    const { preferences } = decodeExtras(stored.extras);
    Object.assign(session.state, { key: sessionKey, homeAgent: agentId, origin, summary: stored.summary, preferences });
    session.restore(stored.messages, stored.nextSeq);
  } catch (error) {
    if (isBucketFailure(error)) {
      const isRetry = session.mailbox.some(({ kind }) => kind === "retry");
      if (!isRetry) services.log.warn({ session: sessionKey, cause: errorText(error) }, "waiting to load a session");
      throw error;
    }
    // Going on with an empty history would look like amnesia, and be written over the real one.
    const message = `The session's files could not be read: ${errorText(error)}. Mend the archive folder, then send the message again.`;
    services.log.error({ session: sessionKey, err: error }, "a session could not be loaded");
    emit(session, "agent.error", { Stage: "session_restore", Message: message }, { origin });
    refuse(session, session.mailbox.filter(isQueued), "session_unreadable", message);
    for (const item of session.mailbox) {
      session.take(item);
      if (item.kind === "abort" && item.stop) replyError(session, senderOf(item.stop), "session_unreadable", message);
    }
  }
}

function isLateWork(item: MailboxItem): boolean {
  const isLate = item.kind === "late_result" || (item.kind === "message" && item.source === "system");
  return isLate && originOf(item)?.workId !== undefined;
}
