import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { KrillError } from "#core/protocol";
import type { JsonSchema } from "./schema.ts";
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
