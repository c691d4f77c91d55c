// Who may use each control verb and HTTP route. The operator may use all; anybody else only what is listed for them.
import { type ControlVerb, KrillError, type Speaker } from "#core/protocol";

/** The operator has neither field. An integration has its `channel`, and an end user's token has both. */
export interface Caller {
  channel?: string;
  person?: Person;
}

export interface Person {
  channel: string;
  sender_id: string;
  account?: string;
}

type Role = "channel" | "person";

const OWNERS: Role[] = ["channel", "person"];

/** Each handler then keeps a channel to its own sessions and files, and a person to theirs. */
export const ACCESS: Record<ControlVerb, Role[]> & Record<string, Role[] | undefined> = {
  steer: OWNERS,
  continue: OWNERS,
  interrupt: OWNERS,
  abort: OWNERS,
  session: OWNERS,
  route: OWNERS,
  media: OWNERS,
  sessions: OWNERS,
  transcript: OWNERS,
  schedule: OWNERS,
  schedules: OWNERS,
  unschedule: OWNERS,
  steering_mode: ["channel"],
  approve: ["channel"],
  tool_result: ["channel"],
  fork: ["channel"],
  missed: ["channel"],
  lease: ["channel"],
  usage: ["channel"],
  erase: ["channel"],

  // HTTP routes, by their ids.
  postMessage: ["person"],
  followSession: ["person"],
  uploadMedia: ["person"],
  downloadMedia: ["person"],
};

export function authorize({ channel, person }: Caller, action: string): void {
  if (!channel && !person) return;
  if (Object.hasOwn(ACCESS, action) && ACCESS[action]?.includes(person ? "person" : "channel")) return;
  const who = person ? "An end user's token" : "A channel";
  throw new KrillError("forbidden", `${who} may not use ${action}. Ask the operator to do it.`);
}

export function notYours(what: string): KrillError {
  return new KrillError("forbidden", `That ${what} is not yours. Use one of your own.`);
}

/** The person in any of their direct chats. */
export function asSpeaker(person: Person): Speaker {
  return { ...person, chat_id: "" };
}

/** Fills in who speaks. A request may repeat what the token says, and may not say otherwise. */
export function speakAs<Fields extends Partial<Record<keyof Person, string>>>(
  person: Person,
  fields: Fields,
): Fields & Person {
  for (const field of ["channel", "sender_id", "account"] as const) {
    if (!fields[field] || fields[field] === (person[field] ?? "default")) continue;
    throw new KrillError("forbidden", `${field}: differs from the token's. Leave it out.`, { field });
  }
  return { ...fields, ...person, account: person.account };
}

/** An end user has direct chats only, and cannot pick the dispatch rule of a space or speak for the application. */
export function checkOwnChat(fields: Record<string, unknown>): void {
  const field = ["instructions", "context", "tools", "space_id", "space_type"].find((name) => fields[name] != null);
  if (field) throw new KrillError("forbidden", `${field}: an end user's token cannot set it. Leave it out.`, { field });
  if (
    ["", "direct"].includes(
      String(fields.chat_type ?? "")
        .trim()
        .toLowerCase(),
    )
  )
    return;
  throw new KrillError("forbidden", "chat_type: an end user's token has direct chats only.", { field: "chat_type" });
}
