import { isPublic } from "#core/config";
import type { ControlReply, InboundMessage, Progress } from "#core/protocol";
import { checkOperator, parseCommand } from "#core/turn";
import { asSpeaker, checkOwnChat, notYours, type Person, speakAs } from "../access.ts";
import type { Api } from "./route.ts";

/** An end user's message as it goes to NATS, where senders are believed. */
export async function ownMessage(
  { runtime, control }: Api,
  person: Person,
  given: InboundMessage & { channel: string },
  fields: Record<string, unknown>,
): Promise<{ message: InboundMessage; isAnswer(item: Progress): boolean }> {
  const { config } = runtime.settings.current;
  const caller = { person, channel: person.channel };
  checkOwnChat(fields);
  const { channel: _, ...message } = speakAs(person, given);
  const command = parseCommand(message.content ?? "", { strict: isPublic(config) });
  if (command) checkOperator(config, command, asSpeaker(person));
  for (const item of message.media ?? []) {
    if (!/^data:/i.test(item) && !(await control.findMedia(item, caller))) throw notYours("file");
  }

  const { session_key } = (await control.handle("route", message, caller)) as ControlReply<"route">;
  return {
    // Only `public` keeps two people's chat "1" apart by itself.
    message: isPublic(config) ? message : { ...message, session_key },
    // Another person may use the same chat id and message id.
    isAnswer: (item) =>
      item.session_key === session_key || ("sender_id" in item && item.sender_id === person.sender_id),
  };
}
