import type { ModelEndpoint } from "#core/config";
import { type NativeReply, NO_USAGE, sha256 } from "#core/protocol";
import type { Launcher } from "#infra/sandbox";
import { type Logger, observeModelCall } from "#infra/telemetry";
import { callCli } from "./cli.ts";
import { AttemptError } from "./failure.ts";
import { fitToModel, limitsOf, timeoutSec } from "./fit-to-model.ts";
import { authorName } from "./history.ts";
import type { LessonStore } from "./lesson-store.ts";
import { adjustmentFor, type Omissions } from "./lessons.ts";
import {
  type CallSize,
  type Charge,
  type Meter,
  payFor,
  quoteFor,
  sizeOfRecording,
  sizeOfRequest,
  UNMETERED,
} from "./meter.ts";
import { withCost } from "./prices.ts";
import { TruncationWatch } from "./truncation-watch.ts";
import type { Attempt, AudioFile, CallOptions, Completion, ModelRequest, OnText } from "./types.ts";

const MAX_ADJUSTMENTS = 10;
/** OpenAI's limit. */
const MAX_CACHE_KEY = 64;

/** `import` resolves its path anew each time, even for a module that is loaded. */
function once<T>(load: () => T): () => T {
  let loaded: T | undefined;
  return () => (loaded ??= load());
}

/** Each is loaded on first use, so a deployment pays only for the libraries of the protocols that it speaks. */
const PROTOCOLS = {
  "chat-completions": once(() => import("./chat/call.ts")),
  "openai-responses": once(() => import("./native/responses.ts")),
  "anthropic-messages": once(() => import("./native/anthropic.ts")),
  gemini: once(() => import("./native/gemini.ts")),
  bedrock: once(() => import("./native/bedrock.ts")),
};

type Options = Pick<CallOptions, "signal" | "workspace" | "scope" | "payer"> & { nextListener(): OnText | undefined };

/** The one place where a model is called and paid for. It asks again for as long as a refusal shows what to change. */
export class ModelCaller {
  readonly #truncation: TruncationWatch;

  constructor(
    private readonly launcher: Launcher,
    private readonly store: LessonStore,
    private readonly log: Logger,
    private readonly redact: (text: string) => string,
    private readonly meter?: Meter,
  ) {
    this.#truncation = new TruncationWatch(log);
  }

  async call(
    endpoint: ModelEndpoint,
    asked: ModelRequest,
    options: Options,
  ): Promise<Completion & { native: NativeReply }> {
    const { cacheKey = "" } = asked;
    const request = cacheKey.length > MAX_CACHE_KEY ? { ...asked, cacheKey: sha256(cacheKey) } : asked;
    const known = await this.store.load(endpoint);
    let lessons = known;
    let omit: Omissions = {};
    const changes = new Set<string>();

    for (let adjustments = 0; ; adjustments++) {
      const whole = fitToModel(endpoint, request, lessons, omit);
      const size = (): CallSize => sizeOfRequest(whole.request, whole.outputRoom);
      const charge = await this.#open(endpoint, size, limitsOf(endpoint, lessons).window, options);
      const paidFor = charge.outputLimit ? { ...request, maxTokens: charge.outputLimit } : request;
      const listener = options.nextListener();
      let written = 0;
      const attempt: Attempt = {
        ...(paidFor === request ? whole : fitToModel(endpoint, paidFor, lessons, omit)),
        signal: options.signal,
        onText(text, reasoning) {
          written += text.length + reasoning.length;
          listener?.(text, reasoning);
        },
      };
      try {
        const estimate = { size, written: () => written };
        const completion = await payFor(charge, endpoint, estimate, () => this.#send(attempt, options));
        // Only a change that has worked is kept, so that one stray error cannot mislead the fleet.
        if (lessons !== known) await this.store.save(endpoint, lessons);
        for (const change of changes)
          this.log.warn({ model: endpoint.name }, `the model refused a request, so ${change}`);
        this.#truncation.observe(attempt, completion.usage);
        return {
          ...completion,
          native: { ...completion.native, model: authorName(endpoint), fresh: omit.reasoning, keptImages: omit.images },
        };
      } catch (error) {
        if (!(error instanceof AttemptError)) throw error;
        const adjustment = adjustments < MAX_ADJUSTMENTS ? adjustmentFor(error, attempt) : undefined;
        if (adjustment && "omit" in adjustment) omit = { ...omit, ...adjustment.omit };
        else if (adjustment) lessons = { ...lessons, ...adjustment.lessons };

        if (adjustment && differs(attempt, fitToModel(endpoint, paidFor, lessons, omit))) {
          changes.add(adjustment.change);
          continue;
        }
        // The history must shrink, and the caller needs the true window to know by how much.
        if (lessons.window !== known.window) await this.store.save(endpoint, { ...known, window: lessons.window });
        throw error;
      }
    }
  }

  async transcribe(
    endpoint: ModelEndpoint,
    file: AudioFile,
    options: Pick<Options, "signal" | "payer">,
  ): Promise<string> {
    const { transcribe } = await import("./chat/call.ts");
    const size = (): CallSize => sizeOfRecording(file.bytes.length);
    const charge = await this.#open(endpoint, size, Number.POSITIVE_INFINITY, options);
    const attempt = { endpoint: { ...endpoint, requestTimeoutSec: timeoutSec(endpoint) }, signal: options.signal };
    const { text } = await payFor(charge, endpoint, { size, written: () => 0 }, async () => {
      const { text, usage } = await transcribe(attempt, file);
      return { text, usage: usage && (await withCost(usage, endpoint)) };
    });
    return text;
  }

  async #open(
    endpoint: ModelEndpoint,
    size: () => CallSize,
    window: number,
    { payer, signal }: Pick<Options, "signal" | "payer">,
  ): Promise<Charge> {
    if (!this.meter || !payer) return UNMETERED;
    signal.throwIfAborted();
    const charge = await this.meter.open(payer, endpoint.name, () => quoteFor(endpoint, size(), window), signal);
    // A call that is stopped before it is sent costs nothing.
    if (signal.aborted) await charge.settle(NO_USAGE);
    signal.throwIfAborted();
    return charge;
  }

  #send(attempt: Attempt, { workspace, scope = {} }: Options): Promise<Completion> {
    const { endpoint, request } = attempt;
    const { protocol } = endpoint;
    const streamed = protocol in PROTOCOLS && !attempt.lessons.refusedFields.includes("stream");
    return observeModelCall(
      scope,
      { ...endpoint, maxTokens: request.maxTokens, temperature: request.temperature, streamed },
      async () => {
        try {
          const isCli = protocol === "claude-cli" || protocol === "codex-cli";
          const completion: Completion = await (isCli
            ? callCli(this.launcher, attempt, workspace)
            : (await PROTOCOLS[protocol]()).call(attempt));
          return { ...completion, usage: completion.usage && (await withCost(completion.usage, endpoint)) };
        } catch (error) {
          if (!(error instanceof AttemptError)) throw error;
          error.message = this.redact(error.message);
          error.details.usage &&= await withCost(error.details.usage, endpoint);
          throw error;
        }
      },
    );
  }
}

/** Whether the second would put anything else on the wire. */
function differs(...attempts: Omit<Attempt, "signal">[]): boolean {
  const [before, after] = attempts.map(({ endpoint, request, effort, outputRoom, facts, lessons }) => {
    const alwaysLimited = endpoint.protocol === "anthropic-messages" || endpoint.protocol === "bedrock";
    return JSON.stringify([
      request,
      effort,
      alwaysLimited && outputRoom,
      [...new Set(facts.rules)],
      [...new Set(lessons.refusedFields)],
    ]);
  });
  return before !== after;
}
