import { type Config, defaultAgentId, normalizeAgentId } from "#core/config";
import { accountOf, holderOf, isCanonicalKey, type SessionScope, type Speaker, sha256 } from "#core/protocol";

/** Nothing is escaped, because the keys of existing PicoClaw sessions depend on these exact bytes. */
export function signature({ agent_id, channel, account, dimensions, values }: SessionScope): string {
  const parts = dimensions.map((dimension) => `|${dimension}=${values[dimension]}`);
  return `v=1|agent=${agent_id}|channel=${channel}|account=${account}${parts.join("")}`;
}

/** Whether a sender's `session_key` names a session, as opposed to only adding an alias. */
export function isExplicitKey(key: string): boolean {
  return /^\s*(sk_v1_|agent:)/i.test(key);
}

/** The agent that a key names, for when no stored scope says. */
export function agentOfKey(config: Config, key: string): string {
  return knownAgent(config, /^\s*agent:([^:]+):./i.exec(key)?.[1] ?? "");
}

/** The named agent if it may run, else the default one. Without a list, any agent may. */
export function knownAgent(config: Config, name: string): string {
  const id = normalizeAgentId(name);
  const { list } = config.agents;
  const known = name.trim() !== "" && (list.length === 0 || list.some((agent) => agent.id === id));
  return known ? id : defaultAgentId(config);
}

/** A key under `public` starts with a mark of its holder, so even one that has no session yet is somebody's. */
export function privateKey(speaker: Speaker, name: string): string {
  return keyPrefix(speaker) + sha256(name).slice(0, 40);
}

export function isOwnKey(speaker: Speaker, key: string): boolean {
  return isCanonicalKey(key) && key.startsWith(keyPrefix(speaker));
}

function keyPrefix(speaker: Speaker): string {
  return `sk_v1_${sha256(`${holderOf(speaker)} ${accountOf(speaker)}`).slice(0, 24)}`;
}
