// Decides whose messages reach the agent.
import type { ChannelConfig } from "#core/config";
import type { Incoming, Sender } from "./platform.ts";

export function isAllowed({ type, allow_from }: Pick<ChannelConfig, "type" | "allow_from">, sender: Sender): boolean {
  const isName = (name?: string): boolean => Boolean(name) && name === sender.username?.toLowerCase();
  const names = (entry: string): boolean => {
    // A bare word is never a user name: anybody could take another's id as theirs.
    if (entry.startsWith("@")) return isName(entry.slice(1));
    const [id, name] = entry.replace(new RegExp(`^${type}:`), "").split("|");
    return id === "*" || id === sender.id.toLowerCase() || isName(name?.replace(/^@/, ""));
  };
  return allow_from.length === 0 || allow_from.some((entry) => names(entry.toLowerCase()));
}

/** The text for the agent, or undefined if a group's message does not call on it. */
export function triggeredText(
  { mention_only, prefixes }: ChannelConfig["group_trigger"],
  { address, mentioned, text }: Pick<Incoming, "address" | "mentioned" | "text">,
): string | undefined {
  const trimmed = text.trim();
  if (address.chat_type === "direct" || mentioned) return trimmed;
  if (mention_only) return undefined;
  if (prefixes.length === 0) return trimmed;
  const prefix = prefixes.find((one) => trimmed.startsWith(one));
  return prefix === undefined ? undefined : trimmed.slice(prefix.length).trim();
}
