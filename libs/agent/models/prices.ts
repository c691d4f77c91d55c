import type { ModelEndpoint } from "#core/config";
import type { Usage } from "#core/protocol";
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

/** The entry's prices come first, then a cost that the provider reported, then the price list. */
export async function withCost(usage: Usage, endpoint: ModelEndpoint): Promise<Usage> {
  const { price = {} } = endpoint;
  const isOverridden = Object.keys(price).length > 0;
  if (usage.cost_usd !== undefined && !isOverridden) return usage;

  const { prompt_tokens, completion_tokens, cached_tokens = 0, cache_write_tokens = 0 } = usage;
  const isWhole = price.input !== undefined && price.output !== undefined;
  const listed = isWhole ? undefined : await listedPrice(endpoint, prompt_tokens);
  const { input, output, cached_input = input, cache_write = input } = { ...listed, ...price };
  if (input === undefined || output === undefined) return usage;
  const millionths =
    Math.max(prompt_tokens - cached_tokens - cache_write_tokens, 0) * input +
    cached_tokens * (cached_input ?? input) +
    cache_write_tokens * (cache_write ?? input) +
    completion_tokens * output;
  return { ...usage, cost_usd: Number((millionths / 1e6).toFixed(12)) };
}

async function listedPrice(
  { provider, model, apiBase }: ModelEndpoint,
  promptTokens: number,
): Promise<ModelEndpoint["price"]> {
  if (LOCAL_SERVERS.includes(provider) || provider.endsWith("-cli")) return undefined;
  // Loaded with the first reply, since an idle service can do without its memory.
  const { calcPrice, findProvider } = await import("@pydantic/genai-prices");
  const providerId = findProvider({ providerApiUrl: apiBase })?.id ?? LISTED_AS[provider] ?? provider;
  const prices = calcPrice({ input_tokens: 0, output_tokens: 0 }, model, { providerId })?.model_price;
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
