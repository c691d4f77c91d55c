// The four protocols that the AI SDK's provider packages speak. Each of the files beside this one sets a package up.
import type { LanguageModelV3, LanguageModelV3CallOptions, LanguageModelV3FunctionTool } from "@ai-sdk/provider";
import { isObject } from "#core/protocol";
import { exchange } from "../exchange.ts";
import type { Attempt, Completion } from "../types.ts";
import { type CacheMarks, toPrompt } from "./prompt.ts";
import { readStream, streamFailure } from "./stream.ts";

export interface NativeSetup extends Pick<LanguageModelV3CallOptions, "providerOptions" | "maxOutputTokens"> {
  model(fetch: typeof globalThis.fetch): LanguageModelV3;
  cacheMarks?: CacheMarks;
  /** The protocol cannot forbid calls, and its package would drop the tools and every call in the history instead. */
  alwaysOffersTools?: boolean;
  /** Joins the body just before it is sent. */
  extraBody?: Record<string, unknown>;
  strictTools?: false;
}

export function callNative(attempt: Attempt, setup: NativeSetup): Promise<Completion> {
  const { request, endpoint, onText } = attempt;
  const tools = request.tools.map(
    ({ function: { name, description, parameters } }): LanguageModelV3FunctionTool => ({
      type: "function",
      name,
      description: description || undefined,
      inputSchema: parameters,
      strict: setup.strictTools,
    }),
  );
  return exchange(attempt, async ({ fetch, progress }) => {
    const { extraBody = {} } = setup;
    const withExtra: typeof fetch = (url, init) =>
      fetch(url, { ...init, body: JSON.stringify(merge(JSON.parse(String(init?.body)), extraBody)) });
    const options: LanguageModelV3CallOptions = {
      prompt: toPrompt(request, setup.cacheMarks),
      tools,
      toolChoice: request.forbidCalls && tools.length > 0 && !setup.alwaysOffersTools ? { type: "none" } : undefined,
      maxOutputTokens: setup.maxOutputTokens,
      temperature: request.temperature,
      providerOptions: setup.providerOptions,
      headers: endpoint.headers,
    };
    try {
      const { stream } = await setup.model(Object.keys(extraBody).length > 0 ? withExtra : fetch).doStream(options);
      return await readStream(stream, onText, progress);
    } catch (error) {
      throw streamFailure(error);
    }
  });
}

/** These protocols nest their settings, so one that is added must not displace its neighbours. */
export function merge(base: unknown, over: unknown): unknown {
  if (!isObject(base) || !isObject(over)) return over;
  return { ...base, ...Object.fromEntries(Object.entries(over).map(([key, value]) => [key, merge(base[key], value)])) };
}
