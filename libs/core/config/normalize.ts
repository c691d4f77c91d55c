import { join, resolve } from "node:path";
import { defaultAgentId, normalizeAgentId, resolveAgent } from "./agents.ts";
import { type Env, expandHome } from "./environment.ts";
import type { Config } from "./schema.ts";

export interface Places {
  home: string;
  /** What relative paths start from: the config file's folder, since services do not share a working directory. */
  dir: string;
  env: Env;
}

/** Derives the values that depend on other values. Returns warnings. */
export function deriveLimits({ agents }: Config): string[] {
  for (const agent of agents.list) agent.id = normalizeAgentId(agent.id);
  const { defaults } = agents;
  const { max_tokens: asked, context_window: window } = defaults;
  if (!asked || !window || asked < window) return [];

  defaults.max_tokens = Math.ceil(window / 4);
  return [
    `agents.defaults.max_tokens (${asked}) leaves no room for a prompt in context_window (${window}); ${defaults.max_tokens} is used. Set a smaller max_tokens.`,
  ];
}

export function resolvePaths(config: Config, { home, dir, env }: Places): void {
  const expand = (path: string): string => expandHome(path, env);
  const absolute = (path: string, from = dir): string => path && resolve(from, expand(path));
  const { agents, hooks, krill } = config;

  agents.defaults.workspace = absolute(agents.defaults.workspace) || join(home, "workspace");
  for (const entry of [...agents.list, ...config.model_list]) entry.workspace = absolute(entry.workspace);
  krill.archive_dir &&= absolute(krill.archive_dir);
  krill.tool_modules = krill.tool_modules.map((module) => absolute(module));

  for (const hook of Object.values(hooks.builtins)) hook.module = absolute(hook.module);
  for (const hook of Object.values(hooks.processes)) {
    hook.command = hook.command.map(expand);
    hook.dir = absolute(hook.dir);
  }
  // On a copy, because resolved agents are remembered per config and this one is still changing.
  const { workspace } = resolveAgent({ ...config }, defaultAgentId(config));
  for (const server of Object.values(config.tools.mcp.servers)) {
    server.command = expand(server.command);
    server.args = server.args.map(expand);
    server.env_file = absolute(server.env_file, workspace);
  }
  for (const rule of config.isolation.expose_paths) {
    rule.source = expand(rule.source);
    rule.target = expand(rule.target) || rule.source;
  }
}
