import { isObject } from "#core/protocol";
import { findProvider } from "./providers.ts";
import { getPath, prune, setPath, type Tree } from "./tree.ts";

/**
 * Returns a copy of a config of any version in the current form. Old forms are recognised by shape rather than by
 * `version`, because people paste snippets from older guides into newer files.
 */
export function upgrade(original: Tree): Tree {
  const { providers, bindings, channels, ...file } = prune(original) as Tree;
  // The one `null` that differs from absence: it lets dm_scope count.
  if (getPath(original, ["session", "dimensions"]) === null) setPath(file, ["session", "dimensions"], []);
  file.channel_list ??= channels;

  const defaults = getPath(file, ["agents", "defaults"]);
  if (isObject(defaults)) {
    defaults.model_name ||= defaults.model;
    delete defaults.model;
  }
  if (isObject(providers) && isEmpty(file.model_list)) {
    file.model_list = modelsFromProviders(providers, isObject(defaults) ? defaults : {});
  }
  if (Array.isArray(file.model_list)) file.model_list.filter(isObject).forEach(mergeKeys);

  const rules = ["agents", "dispatch", "rules"];
  if (Array.isArray(bindings) && isEmpty(getPath(file, rules))) setPath(file, rules, rulesFromBindings(bindings));
  return file;
}

function isEmpty(list: unknown): boolean {
  return list === undefined || (Array.isArray(list) && list.length === 0);
}

function words(value: unknown): string {
  return typeof value === "string" || typeof value === "number" ? String(value).trim() : "";
}

function mergeKeys(entry: Tree): void {
  entry.api_keys = [...new Set([entry.api_key ?? [], entry.api_keys ?? []].flat())];
  delete entry.api_key;
}

function modelsFromProviders(providers: Tree, defaults: Tree): Tree[] {
  const canonical = (name: string): string => findProvider(name)?.name ?? name.toLowerCase();
  const used = Object.entries(providers).filter(
    ([, provider]) => isObject(provider) && (provider.api_key || provider.api_base || provider.auth_method),
  );
  const model = words(defaults.model_name);
  // Without a named provider, the model's prefix tells, or else there is only the first to choose.
  const wanted = canonical(words(defaults.provider) || (model.split("/")[0] ?? ""));
  const chosen = used.find(([name]) => canonical(name) === wanted) ?? (defaults.provider ? undefined : used[0]);

  return used.map(([name, provider]) => {
    const { api_key, api_base, proxy, request_timeout, auth_method } = provider as Tree;
    const entry = { model_name: name, api_key, api_base, proxy, request_timeout, auth_method };
    if (name !== chosen?.[0] || !model) return { ...entry, model: `${name}/auto` };
    defaults.model_name = name;
    if (!model.includes("/") && findProvider(name)) return { ...entry, model: `${name}/${model}` };
    // "anthropic/claude" under openrouter is OpenRouter's id; its key must not travel to Anthropic.
    const ownPrefix = findProvider(model.split("/")[0] ?? "")?.name === canonical(name);
    return ownPrefix ? { ...entry, model } : { ...entry, model, provider: name };
  });
}

/** Bindings were matched by how specific they are; rules are matched in order. So sort, then convert. */
function rulesFromBindings(bindings: unknown[]): Tree[] {
  const ranked = bindings.filter(isObject).flatMap((binding, index) => {
    const field = (...path: string[]): string => words(getPath(binding, ["match", ...path]));
    const agent = words(binding.agent_id);
    if (!agent || !field("channel")) return [];

    const [kind, peer] = [field("peer", "kind").toLowerCase(), field("peer", "id")];
    const [guild, team, account] = [field("guild_id"), field("team_id"), field("account_id")];
    const when: Tree = { channel: field("channel") };
    if (account && account !== "*") when.account = account;
    if (guild || team) when.space = guild ? `guild:${guild}` : `team:${team}`;
    if (peer && kind === "direct") when.sender = peer;
    else if (peer) when[kind === "topic" ? "topic" : "chat"] = `${kind}:${peer}`;

    const rank = [peer, guild, team, account !== "*", true].findIndex(Boolean);
    return [{ rank, rule: { name: `legacy-binding-${index + 1}`, agent, when } }];
  });
  return ranked.sort((a, b) => a.rank - b.rank).map(({ rule }) => rule);
}
