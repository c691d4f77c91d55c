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

/** How long totals and records are kept. */
export const USAGE_DAYS = 92;

/** One model call, as `krill.usage.<channel>` carries it. */
export const UsageRecord = Usage.extend({
  id: z.string().describe("The same if a crash makes Krill publish the record again."),
  time: z.string().describe("When the call began."),
  channel: z.string(),
  session_key: z.string().describe("For a SubTurn, that of the chat which started it."),
  sender_id: z.string().describe("Whose message caused the call. The chat's id if the message named no sender."),
  account: z.string(),
  model: z.string().describe("The entry of model_list."),
  purpose: z.enum(["turn", "subturn", "summary", "transcription", "aside"]),
  estimated_usd: z.number().optional().describe("What the caps were charged, if the provider reported no usage."),
});
export type UsageRecord = z.infer<typeof UsageRecord>;

export const USAGE_DIMENSIONS = ["day", "channel", "account", "sender_id", "model"] as const;

export const UsageRow = z.object({
  day: z.string().optional().describe("In UTC, as 2026-01-31."),
  channel: z.string().optional(),
  account: z.string().optional(),
  sender_id: z.string().optional(),
  model: z.string().optional(),
  calls: z.number(),
  prompt_tokens: z.number(),
  completion_tokens: z.number(),
  total_tokens: z.number(),
  cached_tokens: z.number(),
  cache_write_tokens: z.number(),
  cost_usd: z.number().describe("Of the calls whose usage and price are known."),
  estimated_usd: z.number().describe("Of the calls that reported no usage."),
  unpriced_calls: z.number().describe("Calls to a model with no known price."),
});
export type UsageRow = z.infer<typeof UsageRow>;
