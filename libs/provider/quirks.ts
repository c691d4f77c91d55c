import type { Failure } from "./failure.ts";

/** Fields that a request can do without, or can spell another way. */
const NEGOTIABLE = [
  "max_tokens",
  "max_completion_tokens",
  "temperature",
  "stream_options",
  "stream",
  "prompt_cache_key",
  "reasoning_effort",
  "reasoning_content",
  "reasoning_details",
  "reasoning",
  "enable_thinking",
  "thinking",
  "extra_content",
] as const;
export type Negotiable = (typeof NEGOTIABLE)[number];

const REFUSAL =
  /unsupported|not support|unrecogni[sz]ed|unknown (name|field|param)|unexpected|not (permitted|allowed)|extra_forbidden|is deprecated|only .{1,20} is allowed|verified to stream/i;

/**
 * The field that a provider has just refused, if we sent it. The first one named is the culprit:
 * those after it are suggestions, as in "'max_tokens' is not supported. Use 'max_completion_tokens'".
 */
export function refusedField(failure: Failure, sentJson: string): Negotiable | undefined {
  const { status, body = "" } = failure.details;
  if ((status !== 400 && status !== 422) || failure.kind === "context_overflow" || !REFUSAL.test(body)) return;
  const named: string[] = body.match(/\w+/g) ?? [];
  return named.find((word): word is Negotiable => isNegotiable(word) && sentJson.includes(`"${word}":`));
}

function isNegotiable(word: string): boolean {
  return (NEGOTIABLE as readonly string[]).includes(word);
}
