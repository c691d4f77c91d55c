import { listModelNames } from "#core/config";
import { type ControlRequest, KrillError } from "#core/protocol";
import { openRecords } from "#infra/storage";
import { PersonIndex } from "#runtime/actors";
import { readTranscript, SessionChanges, Sessions } from "#runtime/admin";
import type { Runtime } from "#runtime/process";
import { contextOf, type FoundSession, type SessionDirectory } from "./session-directory.ts";

/** Starts a chat with a copy of finished history. Only messages are copied, so no tool of the past can run again. */
export async function forkSession(
  { settings, log, redis }: Pick<Runtime, "settings" | "log" | "redis">,
  directory: SessionDirectory,
  source: FoundSession,
  { before_message_id: before, chat_id, channel, model }: ControlRequest<"fork">,
): Promise<string> {
  const names = listModelNames(settings.current.config);
  if (model && !names.includes(model)) {
    throw new KrillError("invalid_request", `model: must be one of ${names.join(", ")}`, { field: "model" });
  }
  if (channel === "system") throw new KrillError("invalid_request", "channel: system has no chats of its own");
  const sessions = new Sessions(settings.current, log, redis);
  const { first, messages, visibleFrom, summary } = await readTranscript(sessions, source.origin.route.sessionKey);
  const named = before
    ? messages.findLastIndex(({ krill_message_ids: ids }) => ids?.includes(before))
    : messages.length;
  if (named < 0) {
    const remedy = "Use a message_id of its transcript; a turn that was stopped leaves none.";
    throw new KrillError("unknown_message", `The session holds no message "${before}". ${remedy}`);
  }
  const end = Math.min(first + named, source.state.turn?.start ?? Number.POSITIVE_INFINITY);

  const { message_id: _, ...chat } = source.origin.context;
  // Another channel has other senders and accounts, and a plain message to the new chat must find the copy.
  const context = channel && channel !== chat.channel ? contextOf(channel, { chat_id }) : { ...chat, chat_id };
  const { route, owner } = await directory.destination(context);
  const { withheld, withheldSummary, steeringMode } = source.state.preferences;
  const preferences = { withheld, withheldSummary, steeringMode, model: model ?? source.state.preferences.model };
  // A summary of messages from after the cut would tell the copy what came next.
  const keepsSummary = visibleFrom <= end;
  const copy = {
    key: route.sessionKey,
    messages: messages.slice(0, end - first),
    firstSeq: first,
    visibleFrom: keepsSummary ? visibleFrom : first,
    summary: keepsSummary ? summary : "",
    replace: true,
    scope: route.scope,
    aliases: [],
    extras: { owner, preferences: JSON.stringify(preferences), origin: JSON.stringify({ context, route }) },
  };
  await new SessionChanges(sessions).import(copy, { replace: false, agentId: route.agentId }).catch((error) => {
    if (!["session_exists", "session_busy"].includes(error?.code)) throw error;
    throw new KrillError("session_exists", `chat_id: "${chat_id}" leads to a session that exists. Choose a new one.`);
  });
  await new PersonIndex(openRecords(settings.current)).add({ context, route }, Date.now());
  return route.sessionKey;
}
