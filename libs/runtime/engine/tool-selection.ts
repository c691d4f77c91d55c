import type { ToolSpec } from "#agent/tools";
import type { Config } from "#core/config";
import type { AgentProfile } from "#core/context";
import type { ToolDefinition } from "#core/protocol";
import { actorTools } from "#core/turn";

export interface ToolEntry {
  definition: ToolDefinition;
  mcpServer?: string;
  hidden?: boolean;
}

function entryOf({ name, description, parameters, mcpServer, hidden }: Omit<ToolSpec, "repeatable">): ToolEntry {
  return { definition: { type: "function", function: { name, description, parameters } }, mcpServer, hidden };
}

/** The executors' tools and the turn's own, sorted by name. Of two with one name, the later counts. */
export function toolEntries(specs: ToolSpec[], config: Config): ToolEntry[] {
  const byName = new Map([...specs, ...actorTools(config)].map((spec) => [spec.name, entryOf(spec)]));
  return [...byName.keys()].sort().flatMap((name) => byName.get(name) ?? []);
}

function allows(list: readonly string[] | undefined, name: string): boolean {
  return list === undefined || list.some((allowed) => allowed.toLowerCase() === name.toLowerCase());
}

/** What a model is offered. `only` is a SubTurn's list, and `revealed` holds the hidden tools that a search found. */
export function selectTools(
  entries: ToolEntry[],
  config: Config,
  { profile, only, revealed = {} }: { profile: AgentProfile; only?: string[]; revealed?: Record<string, number> },
): ToolDefinition[] {
  const { mode, allow } = config.agents.defaults.turn_profile.tools;
  if (mode === "off") return [];
  const allowLists = [profile.tools, only, mode === "custom" ? allow : undefined];

  return entries.flatMap(({ definition, mcpServer, hidden }) => {
    const { name } = definition.function;
    const visible = !hidden || revealed[name] !== undefined || only?.includes(name);
    const allowed =
      allowLists.every((list) => allows(list, name)) && (!mcpServer || allows(profile.mcpServers, mcpServer));
    return visible && allowed ? definition : [];
  });
}
