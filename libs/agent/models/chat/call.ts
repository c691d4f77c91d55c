import { StringDecoder } from "node:string_decoder";
import OpenAI from "openai";
import { z } from "zod";
import type { ModelEndpoint } from "#core/config";
import { parseJson, timerMs, type Usage } from "#core/protocol";
import { exchange } from "../exchange.ts";
import { embeddedFailure } from "../failure.ts";
import type { Attempt, AudioFile, CallProtocol } from "../types.ts";
import { CompletionReader } from "./reader.ts";
import { buildRequest } from "./request.ts";

const TokenCount = z.object({ input_tokens: z.number(), output_tokens: z.number() }).transform(
  ({ input_tokens, output_tokens }): Usage => ({
    prompt_tokens: input_tokens,
    completion_tokens: output_tokens,
    total_tokens: input_tokens + output_tokens,
  }),
);
/** Models that bill by the second report no tokens. */
const Transcript = z.object({ text: z.string().trim(), usage: TokenCount.optional().catch(undefined) });

export const call: CallProtocol = (attempt) =>
  exchange(attempt, async ({ fetch, read, progress }) => {
    const body = buildRequest(attempt);
    // The client's own reader holds a reply to OpenAI's form, which few other servers keep to.
    const response = await client(attempt.endpoint, fetch).post("/chat/completions", { body }).asResponse();
    const reader = new CompletionReader(attempt.request.tools, attempt.onText, progress);
    const decoder = new StringDecoder();
    await read(response, (bytes) => {
      reader.push(decoder.write(bytes));
      return reader.done;
    });
    return reader.finish();
  });

export function transcribe(
  attempt: Pick<Attempt, "endpoint" | "signal">,
  audio: AudioFile,
): Promise<{ text: string; usage?: Usage }> {
  return exchange(attempt, async ({ fetch, watch }) => {
    const { endpoint } = attempt;
    const file = new File([audio.bytes], audio.filename, { type: audio.contentType });
    const response = await client(endpoint, fetch)
      .audio.transcriptions.create({ file, model: endpoint.model })
      .asResponse();
    const text = await watch(response).text();
    const json = parseJson(text);
    if (typeof json !== "object") return { text: text.trim() };
    const transcript = Transcript.safeParse(json);
    if (!transcript.success) throw embeddedFailure(json);
    return transcript.data;
  });
}

function client({ apiBase, apiKey, headers }: ModelEndpoint, fetch: typeof globalThis.fetch): OpenAI {
  return new OpenAI({
    baseURL: apiBase,
    // The client insists on a key. For a server that needs none, the null header keeps this one from being sent.
    apiKey: apiKey || "none",
    defaultHeaders: { ...(!apiKey && { authorization: null }), ...headers },
    // Otherwise these are read from the environment and sent to every provider.
    organization: null,
    project: null,
    adminAPIKey: null,
    // The client's waits cannot be aborted and its time-out ends at the headers, so both are ours.
    maxRetries: 0,
    timeout: timerMs(Number.POSITIVE_INFINITY),
    logLevel: "off",
    fetch,
  });
}
