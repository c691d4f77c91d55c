// The points at which Krill is measured. Each feeds the metrics and, in the GenAI conventions, the trace.
// No span holds what a user, a model or a tool said.
import { errorCode, errorText, type RuntimeEvent, sha256, type ToolResult, type Usage } from "#core/protocol";
import { count } from "./metrics.ts";
import type { SpanEnd } from "./otel.ts";
import { tracer } from "./tracing.ts";

const TRACEPARENT = /^00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}$/;

/** The turn that some work is for. */
export interface TurnScope {
  trace?: string;
  turnId?: string;
  sessionKey?: string;
}

/**
 * A turn may pass through many workers, so its span is written only when it ends. Its id follows from the turn's, which
 * lets any process name it as a parent before then.
 */
function turnSpanId(trace: string, turnId: string): string {
  return sha256(`${trace} ${turnId}`).slice(0, 16);
}

function insideTurn(trace: string | undefined, turnId: string | undefined): string | undefined {
  return trace && turnId ? `${trace.slice(0, 36)}${turnSpanId(trace, turnId)}${trace.slice(52)}` : trace;
}

const secondsSince = (began: number): number => (performance.now() - began) / 1000;

const failureOf = (error: unknown): SpanEnd["failure"] => ({
  type: errorCode(error) ?? "_OTHER",
  message: errorText(error),
});

function usageAttributes(usage: Usage | undefined): SpanEnd["attributes"] {
  return {
    "gen_ai.usage.input_tokens": usage?.prompt_tokens,
    "gen_ai.usage.output_tokens": usage?.completion_tokens,
    "gen_ai.usage.cache_read.input_tokens": usage?.cached_tokens,
    "gen_ai.usage.cache_write.input_tokens": usage?.cache_write_tokens,
    "gen_ai.usage.reasoning.output_tokens": usage?.reasoning_tokens,
  };
}

export interface MessageObservation {
  /** The `traceparent` for all that the message causes. */
  trace?: string;
  end(refusal?: unknown): void;
}

/** From the moment ingress reads a message until a session has it. `header` is the sender's `traceparent`. */
export function observeMessage(subject: string, header = ""): MessageObservation {
  const parent = TRACEPARENT.test(header) ? header : undefined;
  const attributes = {
    "messaging.system": "nats",
    "messaging.operation.type": "process",
    "messaging.destination.name": subject,
  };
  const span = tracer?.start({ name: `process ${subject}`, kind: "CONSUMER", parent, attributes });
  return {
    trace: span?.traceparent ?? parent,
    end(refusal) {
      if (!refusal) count(({ messages }) => messages.inc());
      span?.end({ failure: refusal ? failureOf(refusal) : undefined });
    },
  };
}

export function observeRefusal(code: string): void {
  count(({ refusals }) => refusals.inc({ code }));
}

interface ModelAttempt {
  name: string;
  model: string;
  provider: string;
  apiBase: string;
  maxTokens?: number;
  temperature?: number;
  streamed: boolean;
}

/** The conventions' names for providers, where they differ from Krill's. */
const PROVIDER_NAMES: Record<string, string> = {
  "openai-responses": "openai",
  "anthropic-messages": "anthropic",
  azure: "azure.ai.openai",
  bedrock: "aws.bedrock",
  gemini: "gcp.gemini",
  mistral: "mistral_ai",
  moonshot: "moonshot_ai",
};

/** One request to one model. A retry or a fallback is another. */
export async function observeModelCall<
  Reply extends {
    usage?: Usage;
    finish_reason: string;
    response?: { id?: string; model?: string; finishReason?: string };
  },
>({ trace, turnId, sessionKey }: TurnScope, request: ModelAttempt, call: () => Promise<Reply>): Promise<Reply> {
  const began = performance.now();
  const span = tracer?.start({
    name: `chat ${request.model}`,
    kind: "CLIENT",
    parent: insideTurn(trace, turnId),
    attributes: {
      "gen_ai.operation.name": "chat",
      "gen_ai.request.model": request.model,
      "gen_ai.request.max_tokens": request.maxTokens,
      "gen_ai.request.temperature": request.temperature,
      "gen_ai.request.stream": request.streamed,
      "gen_ai.conversation.id": sessionKey,
      ...serverAttributes(request),
    },
  });
  const measure = (outcome: string, usage?: Usage): void => {
    const [model, seconds] = [request.name, secondsSince(began)];
    count(({ modelCalls, tokens }) => {
      modelCalls.observe({ model, outcome }, seconds);
      if (outcome !== "ok") return;
      tokens.inc({ model, type: "input" }, Math.max(usage?.prompt_tokens ?? 0, 0));
      tokens.inc({ model, type: "output" }, Math.max(usage?.completion_tokens ?? 0, 0));
    });
  };
  try {
    const reply = await call();
    const { usage, finish_reason, response } = reply;
    measure("ok", usage);
    span?.end({
      attributes: {
        "gen_ai.response.id": response?.id,
        "gen_ai.response.model": response?.model ?? request.model,
        "gen_ai.response.finish_reasons": [response?.finishReason ?? finish_reason],
        ...usageAttributes(usage),
      },
    });
    return reply;
  } catch (error) {
    const code = errorCode(error);
    measure(code === "context_overflow" || code === "content_refused" ? code : code ? "provider_error" : "canceled");
    span?.end({ failure: failureOf(error) });
    throw error;
  }
}

/** Behind the prefix `openai/` the host tells who really serves the model. */
function serverAttributes({ provider, apiBase }: ModelAttempt): SpanEnd["attributes"] {
  const url = URL.parse(apiBase);
  const host = url?.hostname ?? "";
  const served = host.endsWith(".googleapis.com") ? "gemini" : host.endsWith(".azure.com") ? "azure" : provider;
  return {
    "gen_ai.provider.name": PROVIDER_NAMES[served] ?? served,
    "server.address": url?.hostname,
    "server.port": url ? Number(url.port || (url.protocol === "https:" ? 443 : 80)) : undefined,
  };
}

/** Returns the function to call with the tool's result. */
export function observeTool(
  { trace, turnId }: TurnScope,
  tool: string,
  callId: string,
): ((result: ToolResult) => void) & { traceparent?: string } {
  const began = performance.now();
  const span = tracer?.start({
    name: `execute_tool ${tool}`,
    kind: "INTERNAL",
    parent: insideTurn(trace, turnId),
    attributes: { "gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": tool, "gen_ai.tool.call.id": callId },
  });
  const end = ({ is_error }: ToolResult): void => {
    const seconds = secondsSince(began);
    count(({ tools }) => tools.observe({ tool, outcome: is_error ? "error" : "ok" }, seconds));
    span?.end({ failure: is_error ? { type: "tool_error" } : undefined });
  };
  return Object.assign(end, { traceparent: span?.traceparent ?? trace });
}

export function observeEvent(event: RuntimeEvent, trace: string | undefined): void {
  const { kind, payload } = event;
  if (kind === "agent.llm.retry") count(({ retries }) => retries.inc({ reason: String(payload.Reason) }));
  if (kind === "agent.error") count(({ errors }) => errors.inc({ stage: String(payload.Stage) }));
  if (kind === "agent.turn.end") observeTurn(event, trace);
}

function observeTurn({ time, scope, correlation, payload }: RuntimeEvent, trace: string | undefined): void {
  const { agent_id: agent = "", turn_id = "", session_key, channel } = scope;
  const ms = Math.max(Number(payload.Duration) / 1e6, 0);
  count(({ turns }) => turns.observe({ agent, status: String(payload.Status) }, ms / 1000));
  tracer
    ?.start({
      name: `invoke_agent ${agent}`,
      kind: "INTERNAL",
      parent: insideTurn(trace, correlation.parent_turn_id),
      spanId: trace && turnSpanId(trace, turn_id),
      startTime: new Date(Date.parse(time) - ms),
      attributes: {
        "gen_ai.operation.name": "invoke_agent",
        "gen_ai.agent.id": agent,
        "gen_ai.agent.name": agent,
        "gen_ai.conversation.id": session_key,
        "krill.turn.id": turn_id,
        "krill.channel": channel,
        ...usageAttributes(payload.Usage as Usage | undefined),
      },
    })
    .end({ endTime: new Date(time), failure: payload.Code ? { type: String(payload.Code) } : undefined });
}
