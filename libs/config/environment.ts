import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { KrillError } from "#protocol";
import { findEntries, listModelNames } from "./models.ts";
import { OPENAI, splitModel } from "./providers.ts";
import { blankModelEntry, type Config, type JsonSchema } from "./schema.ts";
import { setPath, type Tree } from "./tree.ts";

export type Env = Record<string, string | undefined>;

/** `KRILL_<name>`, else `PICOCLAW_<name>`. An empty variable is unset, as Compose files tend to pass them. */
export function readVariable(env: Env, name: string): { variable: string; value: string } | undefined {
  for (const variable of [`KRILL_${name}`, `PICOCLAW_${name}`]) {
    const value = env[variable];
    if (value?.trim()) return { variable, value };
  }
  return undefined;
}

export function expandHome(path: string, env: Env): string {
  return /^~($|[/\\])/.test(path) ? join(env.HOME || homedir(), path.slice(1)) : path;
}

export function resolveHome(env: Env = process.env): string {
  return resolve(expandHome(readVariable(env, "HOME")?.value.trim() ?? "~/.krill", env));
}

const IRREGULAR: Record<string, string> = {
  "tools.mcp.discovery.enabled": "TOOLS_DISCOVERY_ENABLED",
  "tools.mcp.discovery.ttl": "TOOLS_DISCOVERY_TTL",
  "tools.mcp.discovery.use_bm25": "TOOLS_DISCOVERY_USE_BM25",
  "tools.mcp.discovery.use_regex": "TOOLS_DISCOVERY_USE_REGEX",
  "tools.mcp.discovery.max_search_results": "MAX_SEARCH_RESULTS",
  "tools.media_cleanup.enabled": "MEDIA_CLEANUP_ENABLED",
  "tools.media_cleanup.max_age_minutes": "MEDIA_CLEANUP_MAX_AGE",
  "tools.media_cleanup.interval_minutes": "MEDIA_CLEANUP_INTERVAL",
  "gateway.log_level": "LOG_LEVEL",
};

/** Keys that no variable sets. `version` is among them because images often define KRILL_VERSION. */
const FILE_ONLY =
  /^(\$schema|version|session|hooks|isolation|model_list|agents\.(list|dispatch)|tools\.mcp\.servers|tools\.read_file\.(mode|max_read_file_size)|agents\.defaults\.((image_)?model_fallbacks|routing|turn_profile))($|\.)/;

/** Writes the environment's overrides into `file`. Returns the variable behind each key path that it set. */
export function applyOverrides(file: Tree, schema: JsonSchema, env: Env): Map<string, string> {
  const origins = new Map<string, string>();
  const visit = (node: JsonSchema, path: string[]): void => {
    const key = path.join(".");
    if (FILE_ONLY.test(key)) return;
    if (node.type === "object") {
      for (const [name, child] of Object.entries(node.properties ?? {})) visit(child as JsonSchema, [...path, name]);
      return;
    }
    const name = path.join("_").toUpperCase();
    const found = readVariable(env, IRREGULAR[key] ?? name.replace(/^KRILL_/, "")) ?? readVariable(env, name);
    if (!found) return;
    setPath(file, path, parseValue(found.variable, found.value.trim(), node.type));
    origins.set(key, found.variable);
  };
  visit(schema, []);
  return origins;
}

function parseValue(variable: string, value: string, type: JsonSchema["type"]): unknown {
  const refuse = (expected: string): never => {
    throw new KrillError("invalid_config", `${variable} is "${value}". Set it to ${expected}.`);
  };
  switch (type) {
    case "boolean":
      if (/^(1|t|true|yes|on)$/i.test(value)) return true;
      return /^(0|f|false|no|off)$/i.test(value) ? false : refuse("true or false");
    case "integer":
    case "number":
      return Number.isFinite(Number(value)) ? Number(value) : refuse("a number");
    case "array":
      return value.split(/\s*,\s*/).filter(Boolean);
    default:
      return value;
  }
}

const DEFAULT_MODEL = "gpt-4o-mini";

/** Lets OPENAI_API_KEY, OPENAI_BASE_URL and KRILL_MODEL stand in for what the file leaves out. */
export function applyModelVariables(config: Config, env: Env): void {
  const [key = "", base = "", chosen = ""] = [env.OPENAI_API_KEY, env.OPENAI_BASE_URL, env.KRILL_MODEL].map((value) =>
    value?.trim(),
  );
  const { defaults } = config.agents;
  const [onlyName = "", ...otherNames] = listModelNames(config);
  defaults.model_name = chosen || defaults.model_name || (otherNames.length === 0 ? onlyName : "");
  if (!key && !base && !chosen) return;

  defaults.model_name ||= DEFAULT_MODEL;
  if (findEntries(config, defaults.model_name).length === 0) {
    const name = defaults.model_name;
    // Behind a gateway, a prefix such as "anthropic/" is part of the gateway's own id.
    const entry = blankModelEntry({ model_name: name, model: name, provider: base ? "openai" : "", api_base: base });
    config.model_list.push(entry);
  }
  // The key goes only to the address that it was given for.
  const trimmed = (url: string): string => url.replace(/\/+$/, "");
  for (const entry of config.model_list) {
    const lacksKey = entry.api_keys.length === 0 && !entry.secretFault;
    if (!lacksKey || splitModel(entry.model, entry.provider).provider !== OPENAI) continue;
    entry.api_base ||= base;
    if (key && trimmed(entry.api_base || OPENAI.apiBase) === trimmed(base || OPENAI.apiBase)) entry.api_keys = [key];
  }
}
