import { toolLimit } from "#agent/models";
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

interface Selection {
  profile: AgentProfile;
  /** A SubTurn's list. */
  only?: string[];
  /** The hidden tools that a search found, and for how many more rounds. */
  revealed?: Record<string, number>;
  /** How many tools the model takes. */
  limit?: number;
}

/** Room that is kept for what searches reveal. */
const ROOM_TO_REVEAL = 20;

const nameOf = ({ definition }: ToolEntry): string => definition.function.name;
const isSearch = (entry: ToolEntry): boolean => nameOf(entry).startsWith("tool_search_tool_");

/** Those that a turn may use, whether or not they are hidden. */
export function allowedTools(entries: ToolEntry[], config: Config, { profile, only }: Selection): ToolEntry[] {
  const { mode, allow } = config.agents.defaults.turn_profile.tools;
  if (mode === "off") return [];
  const allowLists = [profile.tools, only, mode === "custom" ? allow : undefined];
  return entries.filter(
    (entry) =>
      allowLists.every((list) => allows(list, nameOf(entry))) &&
      (!entry.mcpServer || allows(profile.mcpServers, entry.mcpServer)),
  );
}

/** What a model is offered. If that is more than it takes, the largest MCP servers are hidden behind a search. */
export function selectTools(entries: ToolEntry[], config: Config, selection: Selection): ToolDefinition[] {
  const { only, revealed = {}, limit = toolLimit(undefined) } = selection;
  const allowed = allowedTools(entries, config, selection);
  let shown = allowed.filter((entry) => !entry.hidden || only?.includes(nameOf(entry)));
  if (shown.length > limit - (shown.some(isSearch) ? ROOM_TO_REVEAL : 0)) {
    const sizeOf = (server: string): number => shown.filter(({ mcpServer }) => mcpServer === server).length;
    const servers = [...new Set(shown.flatMap(({ mcpServer }) => mcpServer ?? []))].sort(
      (a, b) => sizeOf(b) - sizeOf(a),
    );
    shown = [...new Set([...shown, ...entries.filter(isSearch)])];
    for (const server of servers) {
      if (shown.length > limit - ROOM_TO_REVEAL) shown = shown.filter(({ mcpServer }) => mcpServer !== server);
    }
  }

  const roundsLeft = (entry: ToolEntry): number => revealed[nameOf(entry)] ?? 0;
  const found = allowed
    .filter((entry) => roundsLeft(entry) > 0 && !shown.includes(entry))
    .sort((a, b) => roundsLeft(b) - roundsLeft(a));
  const offered = new Set([...shown, ...found.slice(0, Math.max(0, limit - shown.length))]);
  return entries.flatMap((entry) => (offered.has(entry) ? entry.definition : []));
}
