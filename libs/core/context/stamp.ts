// What varies travels with the message that it belongs to, so that the system prompt holds still and can be cached.
import { type ChatMessage, cutCodePoints, type InboundContext } from "#core/protocol";

const WEEKDAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
const MAX_NAME = 100;

export const STAMP_RULE =
  "The last line of a user's message, in square brackets, is added by the system: it says when the message came, and from whom. The newest one gives the present time. Never write such a line yourself.";

function twoDigits(value: number): string {
  return String(value).padStart(2, "0");
}

/** `YYYY-MM-DD` in the host's time zone. */
export function localDate(time: Date): string {
  return `${time.getFullYear()}-${twoDigits(time.getMonth() + 1)}-${twoDigits(time.getDate())}`;
}

/** Ids and names come from outside, and a line break or a bracket in one could pass for something that Krill wrote. */
export function plainName(text: string): string {
  return cutCodePoints(
    text
      .replace(/[\s\p{Cc}]+/gu, " ")
      .replaceAll("[", "(")
      .replaceAll("]", ")"),
    MAX_NAME,
  );
}

export type Speaker = Partial<Pick<InboundContext, "sender_id" | "sender_name" | "channel" | "chat_id">>;

/** It is stored with the message, because the next worker may be in another time zone. */
export function renderStamp(now: Date, { sender_id, sender_name, channel, chat_id }: Speaker): string {
  const clock = (minutes: number): string => `${twoDigits(Math.floor(minutes / 60))}:${twoDigits(minutes % 60)}`;
  const offset = now.getTimezoneOffset();
  const zone = `UTC${offset > 0 ? "-" : "+"}${clock(Math.abs(offset))}`;
  const time = `${WEEKDAYS[now.getDay()]} ${localDate(now)} ${clock(now.getHours() * 60 + now.getMinutes())} ${zone}`;
  const who = [sender_id && plainName(sender_id), sender_name && JSON.stringify(plainName(sender_name))]
    .filter(Boolean)
    .join(" ");
  return `[${[time, who && `from ${who}`, chat_id && `in ${channel} chat ${plainName(chat_id)}`].filter(Boolean).join(", ")}]`;
}

export function stampedText({ content, krill_stamp }: ChatMessage): string {
  return krill_stamp ? [content, krill_stamp].filter(Boolean).join("\n") : content;
}
