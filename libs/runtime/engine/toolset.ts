import { toolLimit } from "#agent/models";
import type { ToolSpec } from "#agent/tools";
import { type Config, firstEndpoint, isPublic, resolveAgent } from "#core/config";
import type { Workspaces } from "#core/context";
import type { ToolDefinition } from "#core/protocol";
import type { Origin, Session } from "#core/turn";
import { CATALOG_CHANGED, HEARTBEAT_MS, readCatalog, ToolCatalog } from "#runtime/fleet";
import { type Runtime, Wakeup } from "#runtime/process";
import { sessionModel } from "./model-choice.ts";
import { PerTurn } from "./per-turn.ts";
import { allowedTools, selectTools, type ToolEntry, toolEntries } from "./tool-selection.ts";

/** How long the first turn waits for an executor to list the operator's tools. */
const FIRST_CATALOG_WAIT_MS = 30_000;

/** The tools that a turn may call. Built-in ones are known here; the rest are read from what executors publish. */
export class Toolset {
  /** Settles once the catalogue is known, or has been waited for long enough. */
  readonly ready: Promise<void>;
  /** An executor has listed its tools. */
  isKnown = false;
  mcpServers: ToolCatalog["mcpServers"] = [];
  readonly #changed = new Wakeup();
  #entries: ToolEntry[] = [];
  readonly #offered = new PerTurn<ToolDefinition[]>();
  #revision = 0;
  #closed = false;

  constructor(
    runtime: Pick<Runtime, "redis" | "nudges">,
    private readonly config: Config,
    private readonly workspaces: Workspaces,
    private readonly builtins: ToolSpec[],
  ) {
    this.#adopt({ tools: [], mcpServers: [] });
    const expectsMore =
      config.tools.mcp.enabled ||
      config.krill.tool_modules.length > 0 ||
      (isPublic(config) && config.tools.exec.enabled);
    this.ready = new Promise((resolve) => {
      if (!expectsMore) return resolve();
      setTimeout(resolve, FIRST_CATALOG_WAIT_MS).unref();
      void this.#watch(runtime, resolve);
    });
  }

  /** The agent's, sorted by name, and then the caller's. */
  offered(session: Session, origin = session.origin): ToolDefinition[] {
    const key = `${this.#revision} ${Object.keys(session.state.turn?.revealed ?? {})}`;
    return this.#offered.get(session, key, () => this.#select(session, origin));
  }

  /** What the servers whose tools the session may use have to say of them. A search does not change it. */
  instructions(session: Session, origin: Origin): { title: string; body: string }[] {
    const instructing = this.mcpServers.filter(({ instructions }) => instructions);
    if (instructing.length === 0) return [];
    const profile = this.workspaces.profile(resolveAgent(this.config, origin.route.agentId));
    const allowed = allowedTools(this.#entries, this.config, { profile, only: session.state.task?.config.tools });
    return instructing
      .filter(({ name }) => allowed.some(({ mcpServer }) => mcpServer === name))
      .map(({ name, instructions = "" }) => ({ title: name, body: instructions }));
  }

  #select(session: Session, origin: Origin): ToolDefinition[] {
    const { task, turn } = session.state;
    const profile = this.workspaces.profile(resolveAgent(this.config, origin.route.agentId));
    const callers = origin.request?.tools ?? [];
    const limit = this.mcpServers.length > 0 ? this.#limit(session, origin) - callers.length : undefined;
    const own = selectTools(this.#entries, this.config, {
      profile,
      only: task?.config.tools,
      revealed: turn?.revealed,
      limit,
    });
    // A caller's tool takes the place of the agent's of that name.
    return [
      ...own.filter((tool) => !callers.some(({ name }) => name === tool.function.name)),
      ...callers.map(({ name, description = "", parameters }) => ({
        type: "function" as const,
        function: { name, description, parameters: withProperties(parameters) },
      })),
    ];
  }

  /** The least of all the models that may answer, so that a fallback is sent the same tools. */
  #limit(session: Session, origin: Origin): number {
    const { image_model, image_model_fallbacks, routing } = this.config.agents.defaults;
    const { primary, fallbacks } = sessionModel({ workspaces: this.workspaces }, session, origin.route.agentId);
    const models = [
      primary,
      ...fallbacks,
      image_model,
      ...image_model_fallbacks,
      routing.enabled ? routing.light_model : "",
    ];
    return Math.min(...models.filter(Boolean).map((model) => toolLimit(firstEndpoint(this.config, model))));
  }

  close(): void {
    this.#closed = true;
    this.#changed.notify();
  }

  #adopt({ tools, mcpServers }: ToolCatalog): void {
    this.#entries = toolEntries([...tools, ...this.builtins], this.config);
    this.mcpServers = mcpServers;
    this.#revision++;
  }

  async #watch(runtime: Pick<Runtime, "redis" | "nudges">, found: () => void): Promise<void> {
    const stopListening = runtime.nudges.on(CATALOG_CHANGED, this.#changed.notify);
    for (let known = ""; !this.#closed; await this.#changed.wait(HEARTBEAT_MS)) {
      const json = await readCatalog(runtime).catch(() => null);
      const catalog = json && json !== known && ToolCatalog.safeParse(JSON.parse(json)).data;
      if (!catalog) continue;
      known = json;
      this.#adopt(catalog);
      this.isKnown = true;
      found();
    }
    stopListening();
  }
}

/** OpenAI refuses an object schema without `properties`. Adding them must not close a schema that was open. */
function withProperties(schema: Record<string, unknown> | undefined): Record<string, unknown> {
  const open = schema && !schema.properties && { additionalProperties: true };
  return { type: "object", properties: {}, ...open, ...schema };
}
