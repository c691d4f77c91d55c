import { type Config, defaultAgentId, normalizeAgentId } from "#config";
import { type SessionScope, sha256 } from "#protocol";

/** Nothing is escaped, because the keys of existing PicoClaw sessions depend on these exact bytes. */
export function signature({ agent_id, channel, account, dimensions, values }: SessionScope): string {
  const parts = dimensions.map((dimension) => `|${dimension}=${values[dimension]}`);
  return `v=1|agent=${agent_id}|channel=${channel}|account=${account}${parts.join("")}`;
}

export function hashedKey(text: string): string {
  return `sk_v1_${sha256(text)}`;
}

/** Whether a sender's `session_key` names a session, as opposed to only adding an alias. */
export function isExplicitKey(key: string): boolean {
  return /^\s*(sk_v1_|agent:)/i.test(key);
}

/** A form of any key that is safe in a NATS subject, a Redis key and a job id. */
export function sessionToken(key: string): string {
  return /^sk_v1_[0-9a-f]{64}$/.test(key) ? key : hashedKey(key);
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
