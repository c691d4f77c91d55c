import OpenAI, { APIConnectionTimeoutError, APIError, type ClientOptions } from "openai";
import { z } from "zod";
import type { ModelEndpoint } from "#config";
import { errorText, type ModelReply, parseJson, timerMs } from "#protocol";
import type { Logger } from "#telemetry";
import { CompletionReader } from "./body.ts";
import { embeddedFailure, Failure, failureOf, retryAfterMs } from "./failure.ts";
import { type LeanResponse, leanFetch } from "./http.ts";
import { type Negotiable, refusedField } from "./quirks.ts";
import { buildRequest } from "./request.ts";
import type { Attempt, AudioFile } from "./types.ts";

const CHAT_PATH = "/chat/completions";
const Transcript = z.object({ text: z.string() });

class Client extends OpenAI {
  readonly #fetch: typeof fetch;
  #chatRequest?: ReturnType<OpenAI["buildRequest"]>;

  constructor(options: ClientOptions & { fetch: typeof fetch }) {
    super(options);
    this.#fetch = options.fetch;
  }

  /** One chat request differs from the next only in its body, so its address and headers are built once. */
  override async buildRequest(options: Parameters<OpenAI["buildRequest"]>[0]): ReturnType<OpenAI["buildRequest"]> {
    if (options.path !== CHAT_PATH) return super.buildRequest(options);
    this.#chatRequest ??= super.buildRequest({ ...options, body: "{}", signal: undefined });
    const { req, url, timeout } = await this.#chatRequest;
    return { url, timeout, req: { ...req, body: options.body as string, signal: options.signal } };
  }

  /** The stock time-out ends at the headers. `withDeadline` covers the whole exchange, through `init.signal`. */
  override fetchWithTimeout(url: string | URL | Request, init: RequestInit | undefined): Promise<Response> {
    return this.#fetch(url, init);
  }

  /** The stock error keeps only a top-level `error` field, and many providers explain themselves elsewhere. */
  protected override makeStatusError(
    status: number,
    json: object,
    text: string | undefined,
    headers: Headers,
  ): APIError {
    const cause = failureOf(status, json ?? text, retryAfterMs(headers));
    return Object.assign(new APIError(status, undefined, cause.message, headers), { cause });
  }
}

/** Calls OpenAI-compatible endpoints, and remembers which fields each model refuses. */
export class OpenAiCaller {
  readonly #clients = new Map<string, Client>();
  readonly #refused = new Map<string, Set<Negotiable>>();

  constructor(private readonly log: Logger) {}

  async chat(attempt: Attempt): Promise<ModelReply> {
    const { endpoint } = attempt;
    const model = `${endpoint.apiBase} ${endpoint.model}`;
    const refused = this.#refused.get(model) ?? new Set();
    this.#refused.set(model, refused);

    for (let body = buildRequest(attempt, refused); ; ) {
      try {
        return await this.#send(attempt, body);
      } catch (error) {
        const field = error instanceof Failure ? refusedField(error, body) : undefined;
        if (!field) throw error;
        const adjusted = buildRequest(attempt, refused.add(field));
        // Unchanged: the field is in extra_body, which is the operator's to fix.
        if (adjusted === body) throw error;
        this.log.info({ model: endpoint.name, field }, "the model refuses a request field; leaving it out from now on");
        body = adjusted;
      }
    }
  }

  transcribe(
    endpoint: ModelEndpoint,
    { bytes, filename, contentType }: AudioFile,
    signal: AbortSignal,
  ): Promise<string> {
    return withDeadline(endpoint, signal, async (limited) => {
      const file = new File([bytes], filename, { type: contentType });
      const call = this.#client(endpoint).audio.transcriptions.create(
        { file, model: endpoint.model },
        { signal: limited },
      );
      const text = await lean(await call.asResponse()).text();
      const json = parseJson(text);
      if (typeof json !== "object") return text.trim();
      const transcript = Transcript.safeParse(json);
      if (!transcript.success) throw embeddedFailure(json);
      return transcript.data.text.trim();
    });
  }

  #send({ endpoint, signal, onText }: Attempt, body: string): Promise<ModelReply> {
    return withDeadline(endpoint, signal, async (limited, progress) => {
      const options = { body, headers: { "content-type": "application/json" }, signal: limited };
      const response = lean(await this.#client(endpoint).post(CHAT_PATH, options).asResponse());
      const reader = new CompletionReader(onText, progress);
      await response.read((text) => {
        reader.push(text);
        return reader.done;
      });
      return reader.finish();
    });
  }

  #client({ apiBase, apiKey, headers, proxy }: ModelEndpoint): Client {
    const key = JSON.stringify([apiBase, apiKey, headers, proxy]);
    const client =
      this.#clients.get(key) ??
      new Client({
        baseURL: apiBase,
        // The client insists on a key. For a server that needs none, the null header keeps this one from being sent.
        apiKey: apiKey || "none",
        defaultHeaders: { ...(!apiKey && { authorization: null }), ...headers },
        // Otherwise these are read from the environment and sent to every provider.
        organization: null,
        project: null,
        adminAPIKey: null,
        // The client's waits cannot be aborted, so retrying is ours.
        maxRetries: 0,
        logLevel: "off",
        fetch: leanFetch(proxy),
      });
    this.#clients.set(key, client);
    return client;
  }
}

const lean = (response: Response): LeanResponse => response as unknown as LeanResponse;

/** Runs one exchange under `request_timeout`, which starts over at each sign of progress. */
async function withDeadline<T>(
  { requestTimeoutSec }: ModelEndpoint,
  signal: AbortSignal,
  exchange: (signal: AbortSignal, progress: () => void) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  const timer = setTimeout(abort, timerMs(requestTimeoutSec * 1000));
  signal.addEventListener("abort", abort);
  try {
    return await exchange(controller.signal, () => timer.refresh());
  } catch (error) {
    signal.throwIfAborted();
    if (controller.signal.aborted)
      throw new Failure("timeout", `timed out after ${requestTimeoutSec} s without an answer`);
    throw asFailure(error);
  } finally {
    clearTimeout(timer);
    signal.removeEventListener("abort", abort);
  }
}

function asFailure(error: unknown): Failure {
  if (error instanceof APIConnectionTimeoutError) return new Failure("network", "the connection timed out");
  const cause = error instanceof APIError ? (error.cause ?? error) : error;
  if (cause instanceof Failure) return cause;
  // A TypeError is ours or the config's, such as a header with a line break; trying again cannot help.
  if (cause instanceof TypeError) return new Failure("other", `the request could not be built (${cause.message})`);
  return new Failure("network", `the connection failed (${errorText(cause)})`);
}
