// A session in memory, with a fixed clock and counted ids, for the tests beside turn and engine.
import { parseSettings } from "#core/config";
import { route } from "#core/routing";
import { type MailboxItem, type Origin, parseState, Session, type TurnEnvironment } from "#core/turn";

export function testEnvironment(config: object = {}): TurnEnvironment {
  let ids = 0;
  const settings = parseSettings(config, { home: "/home/krill" });
  return { config: settings.config, now: () => 0, newId: () => `id${++ids}`, redact: (text) => text };
}

export function originIn(chat_id = "1"): Origin {
  const context = { channel: "test", chat_id };
  return { context, route: route(testEnvironment().config, context) };
}

export function message(id: string, fields: object = {}): MailboxItem {
  return { kind: "message", id, source: "chat", content: `text of ${id}`, media: [], origin: originIn(), ...fields };
}

/** Loaded from its files, and empty. */
export function testSession(config: object = {}): Session {
  const { sessionKey } = originIn().route;
  const state = { ...parseState(undefined), key: sessionKey, homeAgent: "main", origin: originIn() };
  return new Session(sessionKey, state, [], 0, testEnvironment(config));
}
