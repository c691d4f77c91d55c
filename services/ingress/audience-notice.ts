import type { Config } from "#core/config";
import { personToken, type Speaker, senderId } from "#core/protocol";
import type { Logger } from "#infra/telemetry";

const NOTICE =
  'More than one sender is talking to this deployment, and they share the agent\'s files, memory and commands. Set krill.audience to "public" to keep them apart, or to "personal" if that is what you want.';

/** Returns a function to call with each message. It warns once. */
export function audienceNotice(log: Logger): (config: Config, speaker: Speaker) => void {
  let first: string | undefined;
  let warned = false;
  return ({ krill }, speaker) => {
    if (warned || krill.audience || speaker.channel === "system") return;
    const person = personToken(speaker.channel, senderId(speaker));
    first ??= person;
    warned = person !== first;
    if (warned) log.warn(NOTICE);
  };
}
