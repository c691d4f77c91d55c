import { KrillError, remembered } from "#core/protocol";
import { listAgents, type ModelChoice } from "./agents.ts";
import { findProvider, keyVariable, locate, type Protocol, type Provider, splitModel } from "./providers.ts";
import type { Config, ModelEntry } from "./schema.ts";

/** One model behind one address and one key: the unit that is tried, rate-limited and cooled down. */
export interface ModelEndpoint {
  /** The same in every process, and free of secrets. */
  id: string;
  name: string;
  provider: string;
  protocol: Protocol;
  /** The id that is sent. */
  model: string;
  apiBase: string;
  apiKey?: string;
  /** These four are what the user chose, if anything. `maxTokens` is the entry's, `usualMaxTokens` the agents'. */
  requestTimeoutSec?: number;
  contextWindow?: number;
  maxTokens?: number;
  usualMaxTokens?: number;
  price?: ModelEntry["price"];
  rpm: number;
  maxTokensField: string;
  thinkingLevel?: ModelEntry["thinking_level"];
  extraBody: Record<string, unknown>;
  headers: Record<string, string>;
  proxy?: string;
  workspace?: string;
}

export const MODEL_VARIABLES_HINT =
  "Set KRILL_MODEL and its key: OPENAI_API_KEY, ANTHROPIC_API_KEY or GEMINI_API_KEY. OPENAI_BASE_URL names any other server.";

/** Turns taken so far by each group of entries, under the group's first entry. */
const turns = new WeakMap<ModelEntry, number>();

/** The entries that can be called, each with its endpoints. */
const usableEntries = remembered(
  (config: Config) =>
    new Map(
      config.model_list.filter((entry) => !entryFault(entry)).map((entry) => [entry, endpointsOf(config, entry)]),
    ),
);

/** The endpoints to try, in order. Throws if the primary is unusable; an unusable fallback is left out. */
export function resolveModels(config: Config, { primary, fallbacks }: ModelChoice): ModelEndpoint[] {
  if (!firstEndpoint(config, primary)) throw modelFault(config, primary);

  const usable = usableEntries(config);
  const chain: ModelEndpoint[] = [];
  const seen = new Set<ModelEntry>();
  const add = (reference: string): void => {
    const group = findEntries(config, reference).filter((entry) => !seen.has(entry) && usable.has(entry));
    for (const entry of group) seen.add(entry);
    const entries = rotate(group);
    chain.push(...entries.flatMap((entry) => usable.get(entry) ?? []));
    for (const entry of entries) entry.fallbacks.forEach(add);
  };
  [primary, ...fallbacks].forEach(add);
  return chain;
}

/** The endpoint that stands for a model when a request is sized. Unlike `resolveModels`, it takes no turn. */
export function firstEndpoint(config: Config, reference: string): ModelEndpoint | undefined {
  return findEntries(config, reference).flatMap((entry) => usableEntries(config).get(entry) ?? [])[0];
}

export function listModelNames(config: Config): string[] {
  return [...new Set(config.model_list.map((entry) => entry.model_name))].filter(Boolean);
}

/** False only if neither the file nor the environment so much as names a model. */
export function hasModel({ model_list, agents }: Config): boolean {
  return model_list.length > 0 || agents.defaults.model_name !== "" || agents.list.some(({ model }) => model?.primary);
}

/** Why a reference leads to no usable endpoint, if it does not. */
export function modelFault(config: Config, reference: string): KrillError | undefined {
  const faults = findEntries(config, reference).map(entryFault);
  if (faults.length > 0) return faults.includes(undefined) ? undefined : faults[0];

  const names = listModelNames(config);
  const cause = reference ? `The model "${reference}" is not in model_list.` : "No model is configured.";
  const isDefault = !reference || reference === config.agents.defaults.model_name;
  const action = isDefault
    ? "Set agents.defaults.model_name"
    : "Change it, in the config, AGENT.md or the hook that names it,";
  const remedy =
    names.length > 0
      ? `${action} to one of: ${names.join(", ")}.`
      : `${MODEL_VARIABLES_HINT} Or add a model_list entry.`;
  return new KrillError("model_not_configured", `${cause} ${remedy}`);
}

export function findEntries({ model_list, agents }: Config, reference: string): ModelEntry[] {
  const name = reference.trim();
  if (!name) return [];
  const named = model_list.filter((entry) => entry.model_name === name);
  if (named.length > 0) return named;

  const wanted = splitModel(name, "", findProvider(agents.defaults.provider));
  return model_list.filter((entry) => {
    const { provider, id } = splitModel(entry.model, entry.provider);
    return entry.model === name || (provider.name === wanted.provider.name && id === wanted.id);
  });
}

function rotate(group: ModelEntry[]): ModelEntry[] {
  const [first] = group;
  if (!first || group.length === 1) return group;
  const start = (turns.get(first) ?? 0) % group.length;
  turns.set(first, start + 1);
  return [...group.slice(start), ...group.slice(0, start)];
}

function entryFault(entry: ModelEntry): KrillError | undefined {
  const { provider } = splitModel(entry.model, entry.provider);
  const unserved = whyNotServed(entry, provider);
  const reason = unserved ?? whyIncomplete(entry, provider);
  if (!reason) return undefined;
  return new KrillError(
    unserved ? "model_not_served" : "model_not_configured",
    `The model "${entry.model_name}" ${reason}`,
  );
}

const isCli = ({ protocol }: Provider): boolean => protocol === "claude-cli" || protocol === "codex-cli";

function whyNotServed(entry: ModelEntry, provider: Provider): string | undefined {
  if (!provider.protocol)
    return `uses the ${provider.name} protocol, which is not served yet. Choose another provider.`;
  if (!isCli(provider) && /^(oauth|token)$/i.test(entry.auth_method) && entry.api_keys.length === 0) {
    return "uses a stored login (auth_method), which is not served yet. Give it an API key in api_keys.";
  }
  return undefined;
}

const MISSING_BASE: Record<string, string> = {
  azure: "has no address. Set its api_base to https://<resource>.openai.azure.com.",
  bedrock: "has no region. Set its api_base to one, such as us-east-1, or set AWS_REGION.",
};

function whyIncomplete(entry: ModelEntry, provider: Provider): string | undefined {
  if (!entry.model || /\s|^\/|\/\//.test(entry.model)) {
    return `has the id "${entry.model}". Set "model" to <provider>/<id>, without spaces, "//" or a leading "/".`;
  }
  if (isCli(provider)) return undefined;
  if (entry.secretFault) return `has a key that cannot be read: ${entry.secretFault}`;
  const { apiBase } = locate(provider, "", entry.api_base);
  if (!apiBase) return MISSING_BASE[provider.name] ?? `has the unknown provider "${provider.name}". Set its api_base.`;
  if (!/^https?:\/\/./i.test(apiBase))
    return "has an api_base that does not start with http:// or https://. Correct it.";
  const keyless = provider.needsKey === "never" || (provider.needsKey !== "always" && entry.api_base !== "");
  if (entry.api_keys.length > 0 || keyless) return undefined;
  const variable = keyVariable(provider.name);
  return `has no API key. Add api_keys to its entry or to .security.yml${variable ? `, or set ${variable}` : ""}.`;
}

function endpointsOf(config: Config, entry: ModelEntry): ModelEndpoint[] {
  const { provider, id } = splitModel(entry.model, entry.provider);
  const { protocol = "chat-completions", apiBase, model } = locate(provider, id, entry.api_base);
  const position = config.model_list.filter(({ model_name }) => model_name === entry.model_name).indexOf(entry);
  const keys = entry.api_keys.length > 0 ? entry.api_keys : [undefined];
  return keys.map((apiKey, index) => {
    const name = index === 0 ? entry.model_name : `${entry.model_name}__key_${index}`;
    return {
      id: `${name}:${position}`,
      name,
      provider: provider.name,
      protocol,
      model,
      apiBase,
      apiKey,
      requestTimeoutSec: entry.request_timeout || undefined,
      contextWindow: entry.context_window ?? config.agents.defaults.context_window,
      maxTokens: entry.max_tokens,
      usualMaxTokens: config.agents.defaults.max_tokens,
      price: entry.price,
      rpm: entry.rpm,
      maxTokensField:
        entry.max_tokens_field || (/glm|\bo[134]\b|gpt-[5-9]/i.test(model) ? "max_completion_tokens" : "max_tokens"),
      thinkingLevel: entry.thinking_level,
      extraBody: entry.extra_body,
      headers: { ...(entry.user_agent && { "User-Agent": entry.user_agent }), ...entry.custom_headers },
      proxy: entry.proxy || undefined,
      workspace: entry.workspace || undefined,
    };
  });
}

/** The names that the config gives a job. `/switch` and hooks can reach other entries too. */
export function chosenModels(config: Config): string[] {
  const { image_model, image_model_fallbacks, routing } = config.agents.defaults;
  const choices = listAgents(config).flatMap(({ model, subagentModel }) => [model, subagentModel ?? model]);
  const chosen = new Set([
    ...choices.flatMap(({ primary, fallbacks }) => [primary, ...fallbacks]),
    ...[image_model, ...image_model_fallbacks, routing.enabled ? routing.light_model : "", config.voice.model_name],
  ]);
  return [...chosen].filter(Boolean);
}
