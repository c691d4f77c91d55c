import { setTimeout as sleep } from "node:timers/promises";
import { createRedactor } from "#core/config";
import { cutCodePoints } from "#core/protocol";
import { openRecords } from "#infra/storage";
import type { ToolDependencies } from "../builtins.ts";
import { toolFrom } from "../declared.ts";
import type { McpServerStatus, Tool, ToolContext } from "../tool.ts";
import { McpConnection } from "./connection.ts";
import { discoveryTools } from "./discovery.ts";
import type { RemoteTool } from "./messages.ts";
import { mcpToolName } from "./names.ts";
import { OAuthSession } from "./oauth.ts";
import { resultOf } from "./result.ts";
import { waysTo } from "./transport.ts";

/** Start-up waits this long for slow servers. Those that connect later join the catalogue then. */
const STARTUP_WAIT_MS = 10_000;
/** The limit for a call that keeps reporting progress. */
const LONGEST_CALL_MS = 600_000;
const MAX_INSTRUCTION_CHARS = 4000;
/** Every model takes this many beside the built-in ones. */
const FEW_TOOLS = 64;

/** The configured MCP servers, and their tools as tools of ours. */
export class McpHub {
  readonly #connections: McpConnection[];
  #onChange = (): void => {};

  private constructor(private readonly dependencies: ToolDependencies) {
    const { settings, launcher, lease } = dependencies;
    this.#connections = Object.entries(settings.config.tools.mcp.servers)
      .filter(([, server]) => server.enabled)
      .map(([name, server]) => {
        const log = dependencies.log.child({ mcpServer: name });
        const hasOwnToken = Object.keys(server.headers).some((header) => header.toLowerCase() === "authorization");
        const oauth = hasOwnToken ? undefined : new OAuthSession(name, server, openRecords(settings), lease);
        return new McpConnection(name, waysTo(server, { launcher, log, oauth }), log, () => this.#onChange());
      });
  }

  static async open(dependencies: ToolDependencies, onChange: () => void): Promise<McpHub> {
    const hub = new McpHub(dependencies);
    const connections = hub.#connections;
    const firstTries = Promise.all(connections.map((connection) => connection.connect()));
    await Promise.race([firstTries, sleep(STARTUP_WAIT_MS, undefined, { ref: false })]);
    if (connections.length > 0 && connections.every(({ status }) => status === "failed")) {
      dependencies.log.error({ servers: hub.statuses() }, "no MCP server could be connected; check tools.mcp.servers");
    }
    hub.#onChange = onChange;
    return hub;
  }

  tools(): Tool[] {
    const { settings, media } = this.dependencies;
    const tools = this.#remoteTools();
    if (tools.length === 0) return [];
    const { discovery } = settings.config.tools.mcp;
    const hidden = tools.filter((tool) => tool.hidden);
    // A worker hides more where a model takes fewer tools, so a search is always there, though hidden itself until then.
    const searched = hidden.length > 0 && tools.length - hidden.length < FEW_TOOLS ? hidden : tools;
    const searches = discoveryTools({ ...discovery, use_bm25: discovery.use_bm25 || !discovery.use_regex }, searched);
    return [...tools, ...searches.map((tool) => ({ ...toolFrom(tool, media), hidden: hidden.length === 0 }))];
  }

  statuses(): McpServerStatus[] {
    const { config, secrets } = this.dependencies.settings;
    const tools = this.#remoteTools();
    return Object.keys(config.tools.mcp.servers).map((name) => {
      const {
        status = "disabled",
        error,
        revision,
        instructions,
      } = this.#connections.find((connection) => connection.name === name) ?? {};
      const names = tools.filter(({ mcpServer }) => mcpServer === name).map((tool) => tool.name);
      return {
        name,
        status,
        ...(error && { error: createRedactor(secrets)(error) }),
        tools: names.sort(),
        revision,
        instructions:
          instructions && cutCodePoints(createRedactor(secrets)(instructions.trim()), MAX_INSTRUCTION_CHARS),
      };
    });
  }

  async close(): Promise<void> {
    await Promise.all(this.#connections.map((connection) => connection.close()));
  }

  #remoteTools(): Tool[] {
    const offers = this.#connections.flatMap((connection) =>
      connection.tools.map((remote) => ({ connection, remote, usual: mcpToolName(connection.name, remote.name) })),
    );
    return offers.map(({ connection, remote, usual }) => {
      const contested = offers.some((other) => other.usual === usual && other.remote !== remote);
      return this.#adopt(mcpToolName(connection.name, remote.name, contested), remote, connection);
    });
  }

  #adopt(name: string, remote: RemoteTool, connection: McpConnection): Tool {
    const { discovery, servers } = this.dependencies.settings.config.tools.mcp;
    const searchable = discovery.enabled && (discovery.use_bm25 || discovery.use_regex);
    const { $schema: _, ...schema } = remote.inputSchema ?? {};
    const { readOnlyHint, idempotentHint } = remote.annotations ?? {};
    return {
      name,
      description: `[MCP:${connection.name}] ${remote.description ?? remote.title ?? remote.name}`,
      // OpenAI refuses an object schema without `properties`.
      parameters: schema.properties ? schema : { additionalProperties: true, ...schema, properties: {} },
      repeatable: readOnlyHint === true || idempotentHint === true,
      mcpServer: connection.name,
      ...(searchable && servers[connection.name]?.deferred !== false && { hidden: true }),
      timeoutMs: LONGEST_CALL_MS,
      run: async (args, context) => {
        const { traceparent, signal } = context;
        const _meta = {
          ...(traceparent && { traceparent }),
          ...(servers[connection.name]?.forward_caller && { "krill/caller": callerOf(context) }),
        };
        const call = { name: remote.name, arguments: args, ...(Object.keys(_meta).length > 0 && { _meta }) };
        return resultOf(name, await connection.call(call, signal), context, this.dependencies);
      },
    };
  }
}

function callerOf({ context, rootSessionKey, callerContext, idempotencyKey }: ToolContext): object {
  const { channel, chat_id, sender_id, account } = context;
  return {
    channel,
    chat_id,
    sender_id,
    account,
    session_key: rootSessionKey,
    context: callerContext,
    idempotency_key: idempotencyKey,
  };
}
