// Lets KRILL_MODEL and the makers' usual variables stand in for what the config file leaves out.
import type { Env } from "./environment.ts";
import { findEntries, listModelNames } from "./models.ts";
import { keyVariable, locate, splitModel } from "./providers.ts";
import { blankModelEntry, type Config, type ModelEntry } from "./schema.ts";

const DEFAULT_MODEL = "gpt-4o-mini";

/** The variables that move a provider's address, as its own SDK reads them. */
const BASE_VARIABLES: Record<string, string[]> = {
  openai: ["OPENAI_BASE_URL"],
  "openai-responses": ["OPENAI_BASE_URL"],
  anthropic: ["ANTHROPIC_BASE_URL"],
  "anthropic-messages": ["ANTHROPIC_BASE_URL"],
  gemini: ["GOOGLE_GEMINI_BASE_URL"],
  bedrock: ["AWS_ENDPOINT_URL_BEDROCK_RUNTIME", "AWS_REGION", "AWS_DEFAULT_REGION"],
};

function firstSet(env: Env, ...names: (string | undefined)[]): string {
  return names.map((name) => name && env[name]?.trim()).find(Boolean) ?? "";
}

export function applyModelVariables(config: Config, env: Env): void {
  const { defaults } = config.agents;
  const [onlyName = "", ...otherNames] = listModelNames(config);
  defaults.model_name =
    firstSet(env, "KRILL_MODEL") || defaults.model_name || (otherNames.length === 0 ? onlyName : "");
  // Only OpenAI's key chooses a model by itself: the others are often set for other programs.
  if (firstSet(env, "KRILL_MODEL", "OPENAI_API_KEY", "OPENAI_BASE_URL")) {
    defaults.model_name ||= DEFAULT_MODEL;
    if (findEntries(config, defaults.model_name).length === 0)
      config.model_list.push(entryFor(defaults.model_name, env));
  }
  for (const entry of config.model_list) complete(entry, env);
}

function entryFor(name: string, env: Env): ModelEntry {
  // Behind a gateway, a prefix such as "anthropic/" is part of the gateway's own id.
  if (firstSet(env, "OPENAI_BASE_URL")) return blankModelEntry({ model_name: name, model: name, provider: "openai" });
  const maker = /^claude-[^/]*$/i.test(name) ? "anthropic" : /^gemini-[^/]*$/i.test(name) ? "gemini" : "";
  return blankModelEntry({ model_name: name, model: name, provider: maker });
}

function complete(entry: ModelEntry, env: Env): void {
  const { provider, id } = splitModel(entry.model, entry.provider);
  const base = firstSet(env, ...(BASE_VARIABLES[provider.name] ?? []));
  if (provider.name === "bedrock") entry.api_base ||= base;
  if (entry.api_keys.length > 0 || entry.secretFault) return;

  // What ANTHROPIC_BASE_URL names speaks Anthropic's protocol, wherever it is.
  if (provider.name === "anthropic" && base && !entry.api_base)
    Object.assign(entry, { provider: "anthropic-messages", model: id });
  entry.api_base ||= base;
  // A key goes only to the address that it was given for.
  const key = firstSet(env, keyVariable(provider.name));
  if (key && locate(provider, id, entry.api_base).apiBase === locate(provider, id, base).apiBase)
    entry.api_keys = [key];
}
