// A provider's prompt cache: it matches exact prefixes, block by block. Entries never expire.
import { countTokens } from "./protocol.ts";
import { digest } from "./signatures.ts";

export interface CacheRules {
  /** Requests share entries only within a scope, such as a model and a cache key. */
  scope: unknown;
  /** A shorter prefix is not stored. */
  minimum: number;
  /** The indexes of the blocks at which a prefix is stored. Default: all. */
  breakpoints?: number[];
  /** How many blocks before a breakpoint are searched. Default: all. */
  lookBack?: number;
}

/** `prompt` includes the other two. */
export interface PromptTokens {
  prompt: number;
  cached: number;
  written: number;
}

export class PrefixCache {
  readonly #stored = new Set<string>();

  /** Reads the longest prefix of `blocks` that is stored, and stores the new ones. */
  use(blocks: unknown[], rules: CacheRules): PromptTokens {
    const { minimum, breakpoints = [...blocks.keys()], lookBack = blocks.length } = rules;
    let [key, prompt, cached, stored] = [digest(rules.scope), 0, 0, 0];
    for (const [index, block] of blocks.entries()) {
      key = digest([key, block]);
      prompt += countTokens(block);
      if (this.#stored.has(key) && breakpoints.some((at) => at >= index && at - index <= lookBack)) cached = prompt;
      if (prompt < minimum || !breakpoints.includes(index)) continue;
      this.#stored.add(key);
      stored = prompt;
    }
    return { prompt, cached, written: Math.max(0, stored - cached) };
  }
}

/** The counts to report: those that the script fixed, or else those that the request earned. */
export function reportedTokens(earned: PromptTokens, output: unknown, fixed: any) {
  if (!fixed) return { ...earned, completion: countTokens(output) };
  return {
    prompt: fixed.prompt_tokens ?? 0,
    cached: fixed.prompt_tokens_details?.cached_tokens ?? 0,
    written: fixed.prompt_tokens_details?.cache_write_tokens ?? 0,
    completion: fixed.completion_tokens ?? 0,
  };
}
