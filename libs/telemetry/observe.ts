// The points at which Krill is measured. Each feeds the metrics and, in the GenAI conventions, the trace.
// No span holds what a user, a model or a tool said.
import { errorCode, errorText, type RuntimeEvent, sha256, type ToolResult, type Usage } from "#protocol";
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
  return { "gen_ai.usage.input_tokens": usage?.prompt_tokens, "gen_ai.usage.output_tokens": usage?.completion_tokens };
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

interface Endpoint {
  name: string;
  model: string;
  provider: string;
}

export async function observeModelCall<Reply extends { model: Endpoint; usage?: Usage; finish_reason: string }>(
  { trace, turnId, sessionKey }: TurnScope,
  request: { model?: Endpoint; maxTokens: number; temperature: number },
  call: () => Promise<Reply>,
): Promise<Reply> {
  const began = performance.now();
  const span = tracer?.start({
    name: `chat ${request.model?.model}`,
    kind: "CLIENT",
    parent: insideTurn(trace, turnId),
    attributes: {
      "gen_ai.operation.name": "chat",
      "gen_ai.provider.name": request.model?.provider,
      "gen_ai.request.model": request.model?.model,
      "gen_ai.request.max_tokens": request.maxTokens,
      "gen_ai.request.temperature": request.temperature,
      "gen_ai.conversation.id": sessionKey,
    },
  });
  try {
    const reply = await call();
    const { model, usage, finish_reason } = reply;
    const seconds = secondsSince(began);
    count(({ modelCalls, tokens }) => {
      modelCalls.observe({ model: model.name, outcome: "ok" }, seconds);
      tokens.inc({ model: model.name, type: "input" }, Math.max(usage?.prompt_tokens ?? 0, 0));
      tokens.inc({ model: model.name, type: "output" }, Math.max(usage?.completion_tokens ?? 0, 0));
    });
    const response = { "gen_ai.response.model": model.model, "gen_ai.response.finish_reasons": [finish_reason] };
    span?.end({ attributes: { ...response, ...usageAttributes(usage) } });
    return reply;
  } catch (error) {
    const labels = { model: request.model?.name ?? "", outcome: errorCode(error) ?? "canceled" };
    const seconds = secondsSince(began);
    count(({ modelCalls }) => modelCalls.observe(labels, seconds));
    span?.end({ failure: failureOf(error) });
    throw error;
  }
}

/** Returns the function to call with the tool's result. */
export function observeTool({ trace, turnId }: TurnScope, tool: string, callId: string): (result: ToolResult) => void {
  const began = performance.now();
  const span = tracer?.start({
    name: `execute_tool ${tool}`,
    kind: "INTERNAL",
    parent: insideTurn(trace, turnId),
    attributes: { "gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": tool, "gen_ai.tool.call.id": callId },
  });
  return ({ is_error }) => {
    const seconds = secondsSince(began);
    count(({ tools }) => tools.observe({ tool, outcome: is_error ? "error" : "ok" }, seconds));
    span?.end({ failure: is_error ? { type: "tool_error" } : undefined });
  };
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
