import { dirname, join } from "node:path";
import { KrillError, type Route } from "#core/protocol";
import type { Config } from "./schema.ts";

export interface ModelChoice {
  /** Empty if no model is configured. */
  primary: string;
  fallbacks: string[];
}

export interface Agent {
  id: string;
  name: string;
  workspace: string;
  archiveDir: string;
  model: ModelChoice;
  skills: string[];
  allowAgents: string[];
  subagentModel?: ModelChoice;
}

/** The rule for agent ids and accounts, which end up in session keys and folder names. */
export function normalizeId(raw: string, whenEmpty: string): string {
  const id = raw.trim().toLowerCase();
  if (/^[a-z0-9][a-z0-9_-]{0,63}$/.test(id)) return id;
  const dashed = id.replace(/[^a-z0-9_-]+/g, "-");
  return dashed.replace(/^-+|(?<!-)-+$/g, "").slice(0, 64) || whenEmpty;
}

export function normalizeAgentId(id: string): string {
  return normalizeId(id, "main");
}

export function defaultAgentId({ agents: { list } }: Config): string {
  return (list.find((entry) => entry.default) ?? list[0])?.id ?? "main";
}

/** The listed agents. Without a list: `main`, and those that dispatch rules name. */
export function listAgents(config: Config): Agent[] {
  const { list, dispatch } = config.agents;
  const ids = list.length > 0 ? list.map(({ id }) => id) : ["main", ...dispatch.rules.map(({ agent }) => agent)];
  return [...new Set(ids.map(normalizeAgentId))].map((id) => resolveAgent(config, id));
}

const resolved = new WeakMap<Config, Map<string, Agent>>();

/** Without a list, every agent runs on `agents.defaults`. One that a reload has taken off the list keeps out of others' folders. */
export function resolveAgent(config: Config, id: string): Agent {
  const agents = resolved.get(config) ?? new Map<string, Agent>();
  const agent = agents.get(id) ?? buildAgent(config, normalizeAgentId(id));
  resolved.set(config, agents.set(id, agent));
  return agent;
}

function buildAgent(config: Config, id: string): Agent {
  const { defaults, list } = config.agents;
  const entry = list.find((agent) => agent.id === id);
  const sharesDefault = list.length === 0 || entry?.default || id === "main";
  const workspace =
    entry?.workspace || (sharesDefault ? defaults.workspace : join(dirname(defaults.workspace), `workspace-${id}`));
  const subagentModel = entry?.subagents.model;
  return {
    id,
    name: entry?.name || id,
    workspace,
    archiveDir: config.krill.archive_dir ?? join(workspace, "sessions"),
    model: {
      primary: entry?.model?.primary || defaults.model_name,
      fallbacks: entry?.model?.fallbacks.length ? entry.model.fallbacks : defaults.model_fallbacks,
    },
    skills: entry?.skills ?? [],
    allowAgents: (entry?.subagents.allow_agents ?? []).map((target) =>
      target.trim() === "*" ? "*" : normalizeAgentId(target),
    ),
    ...(subagentModel?.primary && { subagentModel }),
  };
}

/** For work that was routed before a reload. Without a list, a SubTurn may run under any name, so its session's agent counts. */
export function agentFault(config: Config, { agentId, scope }: Route): KrillError | undefined {
  const id = normalizeAgentId(config.agents.list.length > 0 ? agentId : scope.agent_id);
  if (listAgents(config).some((agent) => agent.id === id)) return undefined;
  return new KrillError(
    "unknown_agent",
    `The agent "${id}" is no longer in agents.list. Send the message again, or put the agent back.`,
  );
}
