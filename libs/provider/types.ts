import type { ModelEndpoint } from "#config";
import type { ChatMessage, ToolDefinition } from "#protocol";

export interface ModelRequest {
  /** System message first, already sanitised. `media` holds data URLs. */
  messages: ChatMessage[];
  tools: ToolDefinition[];
  maxTokens: number;
  temperature: number;
  promptCacheKey?: string;
}

export interface Delta {
  /** From 1. It rises with every new try on any model, and the text of earlier tries is then void. */
  attempt: number;
  text: string;
  reasoning: string;
}

export interface RetryNotice {
  /** Which retry is about to be made, from 1. */
  attempt: number;
  maxRetries: number;
  reason: "server_error" | "timeout" | "network" | "rate_limit";
  error: string;
  backoffMs: number;
}

export interface CallOptions {
  /** The primary model, then its fallbacks. */
  models: ModelEndpoint[];
  maxRetries: number;
  backoffSec: number;
  /** Where a CLI provider runs, unless its entry names a folder. */
  workspace: string;
  signal: AbortSignal;
  /** Present: stream from the provider. */
  onDelta?: (delta: Delta) => void;
  onRetry?: (retry: RetryNotice) => void;
}

export type OnText = (text: string, reasoning: string) => void;

/** One try on one model. */
export interface Attempt {
  endpoint: ModelEndpoint;
  request: ModelRequest;
  signal: AbortSignal;
  onText?: OnText;
}

export interface AudioFile {
  bytes: Uint8Array;
  filename: string;
  contentType: string;
}
