import type { ModelPrice } from "@pydantic/genai-prices";
import {
  type Config,
  chosenModels,
  firstEndpoint,
  hasSpendingCap,
  type ModelEndpoint,
  resolveModels,
} from "#core/config";
import { KrillError, RecentMap, type Usage } from "#core/protocol";
import { LOCAL_SERVERS } from "./facts.ts";

/** Where the price list has another name for a provider. */
const LISTED_AS: Record<string, string> = {
  "openai-responses": "openai",
  "anthropic-messages": "anthropic",
  gemini: "google",
  bedrock: "aws",
  moonshot: "moonshotai",
  zhipu: "zhipuai",
};

/** US dollars for a million tokens. */
export type Rates = Record<"input" | "cached_input" | "cache_write" | "output", number>;

/** The entry's prices come first, then the price list. */
export async function ratesOf(endpoint: ModelEndpoint, promptTokens: number): Promise<Rates | undefined> {
  const { price = {} } = endpoint;
  const isWhole = price.input !== undefined && price.output !== undefined;
  const listed = isWhole ? undefined : await listedPrice(endpoint, promptTokens);
  const { input, output, cached_input, cache_write } = { ...listed, ...price };
  if (input === undefined || output === undefined) return undefined;
  return { input, output, cached_input: cached_input ?? input, cache_write: cache_write ?? input };
}

/** A cost that the provider reported stands, unless the entry has prices of its own. */
export async function withCost(usage: Usage, endpoint: ModelEndpoint): Promise<Usage> {
  if (usage.cost_usd !== undefined && Object.keys(endpoint.price ?? {}).length === 0) return usage;
  const { prompt_tokens, completion_tokens, cached_tokens = 0, cache_write_tokens = 0 } = usage;
  const rates = await ratesOf(endpoint, prompt_tokens);
  if (!rates) return usage;
  const millionths =
    Math.max(prompt_tokens - cached_tokens - cache_write_tokens, 0) * rates.input +
    cached_tokens * rates.cached_input +
    cache_write_tokens * rates.cache_write +
    completion_tokens * rates.output;
  return { ...usage, cost_usd: Number((millionths / 1e6).toFixed(12)) };
}

export function unknownPrice(model: string): KrillError {
  const remedy = 'Give its model_list entry "price": {"input": …, "output": …}, in dollars for a million tokens.';
  return new KrillError("invalid_config", `A spending cap is set, but the price of "${model}" is not known. ${remedy}`);
}

/** Throws if a cap is set that a chosen model could not be held to. */
export async function checkPrices(config: Config): Promise<void> {
  if (!hasSpendingCap(config)) return;
  for (const primary of chosenModels(config).filter((name) => firstEndpoint(config, name))) {
    for (const endpoint of resolveModels(config, { primary, fallbacks: [] })) {
      if (!(await ratesOf(endpoint, 0))) throw unknownPrice(endpoint.name);
    }
  }
}

/** A search of the list takes long. What it finds may depend on the hour. */
const found = new RecentMap<string, ModelPrice | undefined>(256);

async function findPrices({ provider, model, apiBase }: ModelEndpoint): Promise<ModelPrice | undefined> {
  const key = `${provider} ${model} ${apiBase} ${Math.floor(Date.now() / 60_000)}`;
  if (!found.has(key)) {
    // Loaded with the first reply, since an idle service can do without its memory.
    const { calcPrice, findProvider } = await import("@pydantic/genai-prices");
    const providerId = findProvider({ providerApiUrl: apiBase })?.id ?? LISTED_AS[provider] ?? provider;
    found.set(key, calcPrice({ input_tokens: 0, output_tokens: 0 }, model, { providerId })?.model_price);
  }
  return found.get(key);
}

async function listedPrice(endpoint: ModelEndpoint, promptTokens: number): Promise<ModelEndpoint["price"]> {
  if (LOCAL_SERVERS.includes(endpoint.provider) || endpoint.provider.endsWith("-cli")) return undefined;
  const prices = await findPrices(endpoint);
  // Some models charge more for every token of a long request.
  const rate = (name: string): number | undefined => {
    const listed = prices?.[name];
    if (typeof listed !== "object") return listed;
    return listed.tiers.findLast(({ start }) => promptTokens > start)?.price ?? listed.base;
  };
  return (
    prices && {
      input: rate("input_mtok"),
      cached_input: rate("cache_read_mtok"),
      cache_write: rate("cache_write_mtok"),
      output: rate("output_mtok"),
    }
  );
}
