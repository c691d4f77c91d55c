import { isObject, keyPath } from "#core/protocol";
import { normalizeAgentId } from "./agents.ts";
import { DIMENSIONS } from "./agents-section.ts";
import { chosenModels, modelFault } from "./models.ts";
import { findProvider, splitModel } from "./providers.ts";
import { type Config, type JsonSchema, THINKING_LEVELS } from "./schema.ts";
import { SEARCH_ENGINES, searchFault, UNSERVED_ENGINES } from "./tools-section.ts";
import { getPath, type Tree, withValues } from "./tree.ts";

export interface KeyWarning {
  path: PropertyKey[];
  message: string;
}

export function unknownKeys(value: unknown, schema: JsonSchema, path: PropertyKey[] = []): KeyWarning[] {
  const node = schema.anyOf?.find((option) => option.type === "object") ?? schema;
  if (Array.isArray(value) && isObject(node.items)) {
    return value.flatMap((item, index) => unknownKeys(item, node.items as JsonSchema, [...path, index]));
  }
  if (!isObject(value) || node.type !== "object") return [];

  const known = node.properties ?? {};
  return Object.entries(value).flatMap(([key, item]) => {
    const child = Object.hasOwn(known, key) ? known[key] : node.additionalProperties;
    if (child) return unknownKeys(item, child as JsonSchema, [...path, key]);
    const near = nearest(key, Object.keys(known));
    const message = `unknown key ${keyPath([...path, key])} is ignored.${near ? ` The nearest known key is "${near}".` : ""}`;
    return [{ path: [...path, key], message }];
  });
}

function nearest(word: string, candidates: string[]): string | undefined {
  const distance = (candidate: string): number => editDistance(word.toLowerCase().slice(0, 64), candidate);
  return candidates.toSorted((a, b) => distance(a) - distance(b))[0];
}

function editDistance(a: string, b: string): number {
  let previous = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (let row = 0; row < a.length; row++) {
    const current = [row + 1];
    for (let column = 0; column < b.length; column++) {
      const replace = (previous[column] ?? 0) + (a[row] === b[column] ? 0 : 1);
      current.push(Math.min(replace, (previous[column + 1] ?? 0) + 1, (current[column] ?? 0) + 1));
    }
    previous = current;
  }
  return previous[b.length] ?? 0;
}

/** Settings that will not do what their author expects. PicoClaw saves its defaults to the file; those stay quiet. */
export function ineffectiveSettings(config: Config, file: Tree, security: Tree): string[] {
  return [
    ...notServed(config),
    ...signsOfUse(config, security),
    ...sentDifferently(config),
    ...unusableModels(config),
    ...unknownNames(config, file),
  ];
}

function notServed({ tools, agents }: Config): string[] {
  const engines = UNSERVED_ENGINES.filter((name) => name !== "sogou" && tools.web.enabled && tools.web[name]?.enabled);
  const peripherals = (["send_tts", "i2c", "spi", "serial"] as const).filter((name) => tools[name].enabled);
  const manager = agents.defaults.context_manager;
  return [
    ...engines.map(
      (name) => `tools.web.${name} is enabled, but is not served. Use one of: ${SEARCH_ENGINES.join(", ")}.`,
    ),
    ...SEARCH_ENGINES.flatMap((name) => {
      const lacking = tools.web.enabled && tools.web[name].enabled && searchFault(name, tools.web[name]);
      return lacking ? `tools.web.${name} is enabled, but is not used until it has ${lacking}.` : [];
    }),
    ...peripherals.map((name) => `tools.${name} is enabled, but this tool is not served yet.`),
    ...(manager && manager !== "legacy"
      ? [`agents.defaults.context_manager "${manager}" is not served yet; "legacy" is used.`]
      : []),
  ];
}

/** These are off or empty in PicoClaw's defaults, so a value shows that somebody relies on it. */
const UNSERVED_SWITCHES = ["evolution.enabled", "devices.enabled", "gateway.hot_reload", "voice.tts_model_name"];

function signsOfUse(config: Config, security: Tree): string[] {
  const switches = UNSERVED_SWITCHES.filter((key) => getPath(config, key.split(".")));
  const registries = JSON.stringify(withValues([config.tools.skills, security.skills].map(withValues)) ?? "");
  return [
    ...switches.map((key) => `${key} is set, but is not served.`),
    ...(/token":/.test(registries)
      ? [
          "A skill registry has a token, but find_skills and install_skill are not served. Copy skills into the workspace.",
        ]
      : []),
  ];
}

/** Model entries whose requests are not the ones that PicoClaw would send. */
function sentDifferently({ model_list }: Config): string[] {
  return model_list.flatMap(({ model_name: name, model, provider, api_base, tool_schema_transform }) => {
    const { id, provider: served } = splitModel(model, provider);
    const prefix = id.includes("/") && findProvider(id.split("/")[0] ?? "");
    // Behind a gateway or an api_base, another maker's prefix is part of the id.
    const isRepeated = prefix && prefix.name === served.name && !api_base && !/openrouter|nvidia/.test(served.name);
    return [
      ...(isRepeated
        ? [`The model "${name}" is sent as "${id}". PicoClaw drops that prefix; remove it if it is refused.`]
        : []),
      ...(/^(|off|none|native)$/i.test(tool_schema_transform)
        ? []
        : [`The model "${name}" has a tool_schema_transform, which is not used.`]),
    ];
  });
}

function unusableModels(config: Config): string[] {
  return chosenModels(config).flatMap((name) => modelFault(config, name)?.message ?? []);
}

/** Values that fall back to a default, as they do in PicoClaw, but are most likely slips. */
function unknownNames({ agents, session }: Config, file: Tree): string[] {
  const warnings: string[] = [];
  const check = (key: string, value: unknown, known: readonly string[]): void => {
    const word = String(value ?? "").trim();
    if (!word || known.includes(word.toLowerCase())) return;
    warnings.push(`${key}: "${word}" is ignored. Use one of: ${known.join(", ")}.`);
  };
  const steeringMode = getPath(file, ["agents", "defaults", "steering_mode"]);
  check("agents.defaults.steering_mode", steeringMode, ["one-at-a-time", "all"]);
  for (const [index, entry] of [file.model_list ?? []].flat().entries())
    check(`model_list[${index}].thinking_level`, getPath(entry, ["thinking_level"]), THINKING_LEVELS);
  check("session.dm_scope", session.dm_scope, ["per-channel-peer", "per-channel", "per-peer", "global"]);
  for (const name of session.dimensions) check("session.dimensions", name, DIMENSIONS);

  const ids = agents.list.map(({ id }) => id);
  agents.dispatch.rules.forEach((rule, index) => {
    const key = `agents.dispatch.rules[${index}]`;
    for (const name of rule.session_dimensions) check(`${key}.session_dimensions`, name, DIMENSIONS);
    if (rule.agent && ids.length > 0) check(`${key}.agent`, normalizeAgentId(rule.agent), ids);
  });
  return warnings;
}
