// The four protocols that the AI SDK's provider packages speak. Each of the files beside this one sets a package up.
import type { LanguageModelV3, LanguageModelV3CallOptions, LanguageModelV3FunctionTool } from "@ai-sdk/provider";
import { isObject, parseJson } from "#core/protocol";
import { exchange } from "../exchange.ts";
import { AttemptError, embeddedFailure, errorIn } from "../failure.ts";
import type { Attempt, Completion } from "../types.ts";
import { type CacheMarks, toPrompt } from "./prompt.ts";
import { asParts, readStream, streamFailure } from "./stream.ts";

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
  return exchange(attempt, async ({ fetch, watch, progress }) => {
    const { extraBody = {} } = setup;
    const streams = !attempt.lessons.refusedFields.includes("stream");
    const checkedFetch: typeof fetch = async (url, init) => {
      const hasExtra = Object.keys(extraBody).length > 0;
      const body = hasExtra ? JSON.stringify(merge(JSON.parse(String(init?.body)), extraBody)) : init?.body;
      const response = watch(await fetch(url, { ...init, body }));
      if (streams && /json|html/.test(response.headers.get("content-type") ?? ""))
        throw notAStream(await response.text());
      return response;
    };
    const options: LanguageModelV3CallOptions = {
      prompt: toPrompt(request, setup.cacheMarks),
      tools,
      toolChoice: request.forbidCalls && tools.length > 0 && !setup.alwaysOffersTools ? { type: "none" } : undefined,
      maxOutputTokens: setup.maxOutputTokens,
      temperature: request.temperature,
      ...withFormat(attempt, setup.providerOptions),
      headers: endpoint.headers,
    };
    try {
      const model = setup.model(checkedFetch);
      const parts = streams
        ? (await model.doStream(options)).stream.values({ preventCancel: true })
        : asParts(await model.doGenerate(options));
      return await readStream(parts, onText, progress);
    } catch (error) {
      throw streamFailure(error);
    }
  });
}

/** The packages imitate a missing format with a forced tool call, which rules out thinking. The prompt serves instead. */
function withFormat(
  { endpoint: { protocol }, request: { responseFormat: format } }: Attempt,
  providerOptions: NativeSetup["providerOptions"],
): Pick<LanguageModelV3CallOptions, "responseFormat" | "providerOptions"> {
  const {
    name = "answer",
    description,
    schema,
    strict = false,
  } = format?.type === "json_schema" ? format.json_schema : {};
  if (!format || protocol === "bedrock" || (protocol === "anthropic-messages" && !schema)) return { providerOptions };
  const strictness = { strictJsonSchema: strict };
  const settings = { openai: strictness, anthropic: { structuredOutputMode: "outputFormat" } };
  return {
    responseFormat: { type: "json", name, description, schema },
    providerOptions: merge(providerOptions ?? {}, settings) as NativeSetup["providerOptions"],
  };
}

/** The packages would read such a body as an empty stream, and lose what it says. */
function notAStream(text: string): AttemptError {
  const json = parseJson(text);
  if (json === undefined)
    return new AttemptError("unknown_model", "the server answered with a web page, not a completion");
  const message = "the server answered without a stream";
  const error = errorIn(json);
  return error ? embeddedFailure(error) : new AttemptError("other", message, { status: 200, body: message });
}

/** These protocols nest their settings, so one that is added must not displace its neighbours. */
export function merge(base: unknown, over: unknown): unknown {
  if (!isObject(base) || !isObject(over)) return over;
  return { ...base, ...Object.fromEntries(Object.entries(over).map(([key, value]) => [key, merge(base[key], value)])) };
}
