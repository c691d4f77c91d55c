// What a call may cost and what it did cost, for whoever keeps the accounts.
import type { ModelEndpoint } from "#core/config";
import { toolTokens } from "#core/context";
import { type ChatMessage, NO_USAGE, type Speaker, type Usage, type UsageRecord } from "#core/protocol";
import { AttemptError } from "./failure.ts";
import { ratesOf, unknownPrice, withCost } from "./prices.ts";
import type { ModelRequest } from "./types.ts";

/** For the role, the separators and a provider's own preamble. */
const TOKENS_AROUND_MESSAGE = 16;
const TOKENS_AROUND_REQUEST = 600;
/** The most that the large models count for one image. Small ones count more and charge less, up to the second figure. */
const IMAGE_TOKENS = 5000;
const IMAGE_USD = 0.01;
const USUAL_BYTES_PER_TOKEN = 4;

export interface Payer {
  sessionKey: string;
  context: Speaker;
  purpose: UsageRecord["purpose"];
}

/** The greatest cost of a call. */
export interface Quote {
  inputUsd: number;
  usdPerOutputToken: number;
  outputTokens: number;
  /** The call can be held to fewer output tokens. */
  shortens: boolean;
}

export interface Charge {
  /** The output tokens that are paid for, if there is a cap. */
  outputLimit?: number;
  /** `estimatedUsd` stands in when the provider reported nothing. */
  settle(usage: Usage, estimatedUsd?: number): Promise<void>;
}

export interface Meter {
  /** Throws if a cap leaves no room. `quote` is called only under a cap. */
  open(payer: Payer, model: string, quote: () => Promise<Quote>, signal: AbortSignal): Promise<Charge>;
}

export const UNMETERED: Charge = { settle: async () => {} };

/** The size of a call before it is made. */
export interface CallSize {
  /** No tokenizer counts more than this. */
  mostInput: number;
  likelyInput: number;
  images: number;
  mostOutput: number;
  shortens: boolean;
}

function bytesOf({ content, tool_calls, reasoning_content, krill_native }: ChatMessage): number {
  const rest = JSON.stringify([tool_calls, reasoning_content, krill_native?.parts]);
  return Buffer.byteLength(content) + Buffer.byteLength(rest);
}

/** A sender can write text that takes a token for each byte. The operator's prompt and tools are ordinary text. */
export function sizeOfRequest(
  { messages, tools, responseFormat, sharedChars = 0 }: ModelRequest,
  mostOutput: number,
): CallSize {
  const bytes = messages.reduce((sum, message) => sum + bytesOf(message), 0);
  const framing =
    JSON.stringify(responseFormat ?? "").length + TOKENS_AROUND_REQUEST + TOKENS_AROUND_MESSAGE * messages.length;
  return {
    mostInput: Math.ceil(bytes - sharedChars / 2) + toolTokens(tools) + framing,
    likelyInput: Math.ceil(bytes / USUAL_BYTES_PER_TOKEN) + toolTokens(tools),
    images: messages.reduce((sum, { media = [] }) => sum + media.length, 0),
    mostOutput,
    shortens: true,
  };
}

/** Speech takes at least 750 bytes a second, and a second is at most 32 tokens in and 8 out. */
export function sizeOfRecording(bytes: number): CallSize {
  const seconds = Math.ceil(bytes / 750);
  return { mostInput: 32 * seconds, likelyInput: 4 * seconds, images: 0, mostOutput: 8 * seconds, shortens: false };
}

export async function quoteFor(endpoint: ModelEndpoint, size: CallSize, window: number): Promise<Quote> {
  const tokens = Math.min(size.mostInput, window);
  const rates = await ratesOf(endpoint, tokens);
  if (!rates) throw unknownPrice(endpoint.name);
  const perToken = Math.max(rates.input, rates.cache_write) / 1e6;
  return {
    inputUsd: tokens * perToken + (perToken > 0 ? size.images * Math.max(IMAGE_TOKENS * perToken, IMAGE_USD) : 0),
    usdPerOutputToken: rates.output / 1e6,
    outputTokens: size.mostOutput,
    shortens: size.shortens,
  };
}

/** Makes a call and settles for it, however it ends. `written` says how many characters the model has sent so far. */
export async function payFor<T extends { usage?: Usage }>(
  charge: Charge,
  endpoint: ModelEndpoint,
  estimate: { size(): CallSize; written(): number },
  call: () => Promise<T>,
): Promise<T> {
  const settle = async (usage: Usage | undefined, billed: boolean): Promise<void> => {
    if (usage?.total_tokens || usage?.prompt_tokens || !billed) return charge.settle(usage ?? NO_USAGE);
    const prompt_tokens = estimate.size().likelyInput;
    const completion_tokens = Math.ceil(estimate.written() / USUAL_BYTES_PER_TOKEN);
    const { cost_usd } = await withCost({ ...NO_USAGE, prompt_tokens, completion_tokens }, endpoint);
    return charge.settle(NO_USAGE, cost_usd);
  };
  const result = await call().catch(async (error: unknown) => {
    const failure = error instanceof AttemptError ? error : undefined;
    // A request that was refused, or that never arrived, costs nothing. One that was stopped or timed out does.
    await settle(failure?.details.usage, !failure || failure.kind === "timeout" || estimate.written() > 0);
    throw error;
  });
  await settle(result.usage, true);
  return result;
}
