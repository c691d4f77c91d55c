import { type Config, resolveAgent } from "#config";
import type { Workspaces } from "#context";
import type { ToolDefinition } from "#protocol";
import { CATALOG_CHANGED, Doorbell, HEARTBEAT_MS, type Runtime, readCatalog, ToolCatalog } from "#service";
import type { ToolSpec } from "#tools";
import { actorTools, type Session } from "#turn";
import { PerTurn } from "./per-turn.ts";

/** How long the first turn waits for an executor to list the operator's tools. */
const FIRST_CATALOG_WAIT_MS = 30_000;

interface Entry {
  definition: ToolDefinition;
  mcpServer?: string;
  hidden?: boolean;
}

function entryOf({ name, description, parameters, mcpServer, hidden }: Omit<ToolSpec, "repeatable">): Entry {
  return { definition: { type: "function", function: { name, description, parameters } }, mcpServer, hidden };
}

function allows(list: readonly string[] | undefined, name: string): boolean {
  return list === undefined || list.some((allowed) => allowed.toLowerCase() === name.toLowerCase());
}

/** The tools that a turn may call. Built-in ones are known here; the rest are read from what executors publish. */
export class Toolset {
  /** Settles once the catalogue is known, or has been waited for long enough. */
  readonly ready: Promise<void>;
  mcpServers: ToolCatalog["mcpServers"] = [];
  readonly #config: Config;
  readonly #workspaces: Workspaces;
  readonly #own: Entry[];
  readonly #changed = new Doorbell();
  #entries: Entry[] = [];
  readonly #offered = new PerTurn<ToolDefinition[]>();
  #revision = 0;
  #closed = false;

  constructor(runtime: Runtime, config: Config, workspaces: Workspaces, builtins: ToolSpec[]) {
    this.#config = config;
    this.#workspaces = workspaces;
    this.#own = [...builtins, ...actorTools(config)].map(entryOf);
    this.#adopt({ tools: [], mcpServers: [] });
    const expectsMore = config.tools.mcp.enabled || config.krill.tool_modules.length > 0;
    this.ready = new Promise((resolve) => {
      if (!expectsMore) return resolve();
      setTimeout(resolve, FIRST_CATALOG_WAIT_MS).unref();
      void this.#watch(runtime, resolve);
    });
  }

  /** Sorted by name. */
  offered(session: Session): ToolDefinition[] {
    const key = `${this.#revision} ${Object.keys(session.state.turn?.revealed ?? {})}`;
    return this.#offered.get(session, key, () => this.#select(session));
  }

  #select(session: Session): ToolDefinition[] {
    const { task, turn } = session.state;
    const profile = this.#workspaces.profile(resolveAgent(this.#config, session.origin.route.agentId));
    const { mode, allow } = this.#config.agents.defaults.turn_profile.tools;
    if (mode === "off") return [];
    const allowLists = [profile.tools, task?.config.tools, mode === "custom" ? allow : undefined];

    return this.#entries.flatMap(({ definition, mcpServer, hidden }) => {
      const { name } = definition.function;
      const visible = !hidden || turn?.revealed[name] !== undefined || task?.config.tools?.includes(name);
      const allowed =
        allowLists.every((list) => allows(list, name)) && (!mcpServer || allows(profile.mcpServers, mcpServer));
      return visible && allowed ? definition : [];
    });
  }

  close(): void {
    this.#closed = true;
    this.#changed.ring();
  }

  #adopt({ tools, mcpServers }: ToolCatalog): void {
    const byName = new Map(
      [...tools.map(entryOf), ...this.#own].map((entry) => [entry.definition.function.name, entry]),
    );
    this.#entries = [...byName.keys()].sort().flatMap((name) => byName.get(name) ?? []);
    this.mcpServers = mcpServers;
    this.#revision++;
  }

  async #watch(runtime: Runtime, found: () => void): Promise<void> {
    const stopListening = runtime.nudges.on(CATALOG_CHANGED, this.#changed.ring);
    for (let known = ""; !this.#closed; await this.#changed.wait(HEARTBEAT_MS)) {
      const json = await readCatalog(runtime).catch(() => null);
      const catalog = json && json !== known && ToolCatalog.safeParse(JSON.parse(json)).data;
      if (!catalog) continue;
      known = json;
      this.#adopt(catalog);
      found();
    }
    stopListening();
  }
}
