import type { ModelEndpoint } from "#core/config";
import type { ChatMessage, ModelReply, NativeReply, ResponseFormat, ToolDefinition } from "#core/protocol";
import type { TurnScope } from "#infra/telemetry";
import type { ModelFacts } from "./facts.ts";
import type { Lessons } from "./lessons.ts";
import type { Payer } from "./meter.ts";

/** A request in no provider's form. What is left unset is not sent. */
export interface ModelRequest {
  /** System message first, already sanitised. `media` holds data URLs. */
  messages: ChatMessage[];
  tools: ToolDefinition[];
  /** The model must answer in words. The tools stay in the request, because a cached prefix starts with them. */
  forbidCalls?: boolean;
  /** Sent where the provider takes it. The prompt says it too, and the answer is checked afterwards. */
  responseFormat?: ResponseFormat;
  maxTokens?: number;
  temperature?: number;
  /** Requests with one key extend each other. Without one, nothing is written to a cache that charges for it. */
  cacheKey?: string;
  /** How many characters at the start of the system message are the same for other sessions. */
  sharedChars?: number;
}

export interface TextDelta {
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
  scope?: TurnScope;
  /** Whose usage the call is. */
  payer?: Payer;
  onDelta?: (delta: TextDelta) => void;
  onRetry?: (retry: RetryNotice) => void;
}

export type OnText = (text: string, reasoning: string) => void;

export type Effort = "none" | "minimal" | "low" | "medium" | "high" | "xhigh" | "adaptive";

/** One request to one model, already fitted to what is known of it. */
export interface Attempt {
  endpoint: ModelEndpoint & { requestTimeoutSec: number };
  request: ModelRequest;
  effort?: Effort;
  /** The output that the window leaves room for. A protocol that must name a limit names this one. */
  outputRoom: number;
  facts: ModelFacts;
  lessons: Lessons;
  signal: AbortSignal;
  onText?: OnText;
}

export interface Completion extends ModelReply {
  native?: Partial<NativeReply>;
  /** What the provider says of the reply, for the trace. */
  response?: { id?: string; model?: string; finishReason?: string };
}

/** All that a protocol is. It throws an `AttemptError`, or the signal's reason. */
export type CallProtocol = (attempt: Attempt) => Promise<Completion>;

export interface AudioFile {
  bytes: Uint8Array;
  filename: string;
  contentType: string;
}
