// Joins what the user chose, what is known of a model and what it has taught into the settings of one request.
import type { ModelEndpoint } from "#core/config";
import { factsOf, type ModelFacts } from "./facts.ts";
import { renderHistory } from "./history.ts";
import type { Lessons, Omissions } from "./lessons.ts";
import { fitTools } from "./tool-schemas.ts";
import type { Attempt, Effort, ModelRequest } from "./types.ts";

const USUAL_OUTPUT = 32_768;
const DEEP_THINKING_OUTPUT = 64_000;

export interface ModelLimits {
  /** Tokens of input and output together. */
  window: number;
  /** How many of them are kept for the output. */
  output: number;
}

export const UNKNOWN_LIMITS: ModelLimits = { window: 4 * USUAL_OUTPUT, output: USUAL_OUTPUT };

const least = (...values: (number | undefined)[]): number => Math.min(...values.filter((value) => value !== undefined));

/** `asked` is an output limit for this one call. */
export function limitsOf(endpoint: ModelEndpoint, lessons: Lessons, asked?: number): ModelLimits {
  const facts = factsOf(endpoint);
  const { contextWindow, maxTokens, usualMaxTokens, thinkingLevel } = endpoint;
  const window = least(contextWindow ?? facts.window ?? 4 * (usualMaxTokens ?? USUAL_OUTPUT), lessons.window);
  const chosen = asked ?? maxTokens ?? usualMaxTokens;
  const usual = thinkingLevel?.endsWith("high") && facts.output ? DEEP_THINKING_OUTPUT : USUAL_OUTPUT;
  const quarter = Math.ceil(window / 4);
  const output = least(chosen ?? Math.min(usual, quarter), maxTokens ?? facts.output, lessons.output);
  // A limit that was chosen for another window must not crowd the prompt out.
  const crowds = window === contextWindow ? output >= window : output > window / 2;
  return { window, output: crowds ? quarter : output };
}

const NEAREST: Record<Effort, Effort[]> = {
  none: ["minimal", "low"],
  minimal: ["low"],
  low: ["medium", "high"],
  medium: ["low", "high"],
  high: ["medium", "low"],
  xhigh: ["high", "medium", "low"],
  adaptive: ["high"],
};

function effortOf({ thinkingLevel }: ModelEndpoint, lessons: Lessons, hasTools: boolean): Effort | undefined {
  if (lessons.toolsForbidThinking && hasTools) return "none";
  if (!thinkingLevel) return undefined;
  const wanted: Effort = thinkingLevel === "off" ? "none" : thinkingLevel;
  return [wanted, ...NEAREST[wanted]].find((effort) => !lessons.refusedEfforts.includes(effort));
}

export function timeoutSec(endpoint: ModelEndpoint, facts: ModelFacts = {}): number {
  return endpoint.requestTimeoutSec ?? (facts.thinksInSilence ? 300 : 120);
}

export function fitToModel(
  endpoint: ModelEndpoint,
  request: ModelRequest,
  lessons: Lessons,
  omit: Omissions,
): Omit<Attempt, "signal" | "onText"> {
  const facts = factsOf(endpoint);
  const refuses = (field: string): boolean => lessons.refusedFields.includes(field);
  const { output } = limitsOf(endpoint, { ...lessons, output: omit.output ?? lessons.output }, request.maxTokens);
  const sendsLimit =
    omit.output ??
    request.maxTokens ??
    endpoint.maxTokens ??
    endpoint.usualMaxTokens ??
    lessons.output ??
    lessons.needsLimit;
  const ignoresChoice = endpoint.provider === "ollama" || refuses("tool_choice");
  const tools = refuses("tools") || (request.forbidCalls && ignoresChoice) ? [] : fitTools(request.tools, endpoint);
  const effort = effortOf(endpoint, lessons, tools.length > 0);
  const takesTemperature =
    !refuses("temperature") && !(facts.fixedTemperature && !(effort === "none" && facts.thinksInSilence));
  const rules = [...(facts.rules ?? []), ...lessons.rules];
  return {
    endpoint: { ...endpoint, requestTimeoutSec: timeoutSec(endpoint, facts) },
    request: {
      ...request,
      messages: renderHistory(request.messages, { endpoint, rules, omit, hasTools: tools.length > 0 }),
      tools,
      responseFormat: omit.format ? undefined : request.responseFormat,
      maxTokens: sendsLimit ? output : undefined,
      temperature: takesTemperature ? request.temperature : undefined,
    },
    effort,
    outputRoom: output,
    facts: { ...facts, rules },
    lessons,
  };
}
