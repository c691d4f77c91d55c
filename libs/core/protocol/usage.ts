import { z } from "zod";

const extra = z.number().optional().catch(undefined);

export const Usage = z.object({
  prompt_tokens: z.number().catch(0).describe("Input, cached and newly cached tokens included."),
  completion_tokens: z.number().catch(0).describe("Output, reasoning included."),
  total_tokens: z.number().catch(0),
  cached_tokens: extra.describe("Input that was read from the provider's cache."),
  cache_write_tokens: extra.describe("Input that was written to the provider's cache."),
  reasoning_tokens: extra.describe("Output that was spent on thinking, if the provider says."),
  cost_usd: extra.describe("Absent unless the price of every call is known."),
});
export type Usage = z.infer<typeof Usage>;

export const NO_USAGE: Usage = {
  prompt_tokens: 0,
  completion_tokens: 0,
  total_tokens: 0,
  cached_tokens: 0,
  cache_write_tokens: 0,
};

export function totalTokens({ total_tokens, prompt_tokens, completion_tokens }: Usage): number {
  return total_tokens || prompt_tokens + completion_tokens;
}

export function addUsage(a: Usage, b: Usage): Usage {
  const sum = (field: keyof Usage): number => (a[field] ?? 0) + (b[field] ?? 0);
  // The sum of some calls' costs would pass for the whole.
  const spent = [a, b].filter((usage) => totalTokens(usage) > 0);
  const priced = spent.length > 0 && spent.every(({ cost_usd }) => cost_usd !== undefined);
  return {
    prompt_tokens: sum("prompt_tokens"),
    completion_tokens: sum("completion_tokens"),
    total_tokens: totalTokens(a) + totalTokens(b),
    cached_tokens: sum("cached_tokens"),
    cache_write_tokens: sum("cache_write_tokens"),
    ...(sum("reasoning_tokens") > 0 && { reasoning_tokens: sum("reasoning_tokens") }),
    ...(priced && { cost_usd: Number(sum("cost_usd").toFixed(12)) }),
  };
}
