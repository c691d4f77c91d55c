import { setTimeout as sleep } from "node:timers/promises";
import type { ModelEndpoint } from "#core/config";
import { addUsage, cutCodePoints, type ModelReply, type NativeReply, type Usage } from "#core/protocol";
import type { Launcher } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";
import { Availability } from "./availability.ts";
import { type FailureKind, isUnsupported } from "./classify.ts";
import { AttemptError, explain, ProviderError } from "./failure.ts";
import { limitsOf, type ModelLimits, UNKNOWN_LIMITS } from "./fit-to-model.ts";
import type { ModelHealth } from "./health.ts";
import { LessonStore } from "./lesson-store.ts";
import type { Meter } from "./meter.ts";
import { ModelCaller } from "./model-caller.ts";
import type { AudioFile, CallOptions, ModelRequest, OnText, RetryNotice } from "./types.ts";

/** A longer `Retry-After` is reported at once instead of keeping the sender waiting. */
const LONGEST_WAIT_MS = 60_000;

interface Dependencies {
  launcher: Launcher;
  health: ModelHealth;
  log: Logger;
  redact: (text: string) => string;
  meter?: Meter;
}

export interface ModelAnswer {
  reply: ModelReply;
  model: ModelEndpoint;
  /** To be stored with the reply. */
  native: NativeReply;
}

interface Call {
  request: ModelRequest;
  options: CallOptions;
  availability: Availability;
  /** Each model's latest failure. */
  failures: Map<ModelEndpoint, AttemptError>;
  tries: number;
  /** What the failed tries were billed. */
  wasted?: Usage;
}

/** Gets one reply out of a list of models: walks them in order, and walks them again while that may help. */
export class Provider {
  readonly #lessons: LessonStore;
  readonly #caller: ModelCaller;

  constructor(private readonly deps: Dependencies) {
    this.#lessons = new LessonStore(deps.health);
    this.#caller = new ModelCaller(deps.launcher, this.#lessons, deps.log, deps.redact, deps.meter);
  }

  /** By what this process has heard. `maxTokens` is an output limit for one call. */
  limits(endpoint: ModelEndpoint | undefined, maxTokens?: number): ModelLimits {
    return endpoint ? limitsOf(endpoint, this.#lessons.known(endpoint), maxTokens) : UNKNOWN_LIMITS;
  }

  /** Hears what the rest of the fleet has learnt of a model. */
  async refresh(endpoint: ModelEndpoint | undefined): Promise<void> {
    if (endpoint) await this.#lessons.load(endpoint);
  }

  async complete(request: ModelRequest, options: CallOptions): Promise<ModelAnswer> {
    const { maxRetries, backoffSec, signal } = options;
    const availability = new Availability(this.deps.health, this.deps.log);
    const call: Call = { request, options, availability, failures: new Map(), tries: 0 };
    let models = await availability.order(options.models);

    for (let retry = 1; ; retry++) {
      const answer = await this.#walk(models, call);
      if (answer) return answer;

      const transient = [...call.failures].filter(([, failure]) => mayPass(failure));
      const [model, failure] = transient.at(-1) ?? [];
      if (!model || !failure || !isTransient(failure.kind) || retry > maxRetries) throw this.#giveUp(call);
      const asked = transient.map(([, { details }]) => details.retryAfterMs ?? 0);
      const backoffMs = Math.max(retry * backoffSec * 1000, ...asked);
      const error = explain(failure, model, this.deps.redact);
      options.onRetry?.({ attempt: retry, maxRetries, reason: failure.kind, error, backoffMs });
      await pause(backoffMs, signal);
      models = models.filter((candidate) => mayPass(call.failures.get(candidate)));
    }
  }

  async transcribe(
    endpoint: ModelEndpoint,
    file: AudioFile,
    options: Pick<CallOptions, "signal" | "payer">,
  ): Promise<string> {
    try {
      if (endpoint.protocol !== "chat-completions" && endpoint.protocol !== "openai-responses") {
        throw new AttemptError(
          "other",
          "only a server with OpenAI's audio API can transcribe. Change voice.model_name",
        );
      }
      return await this.#caller.transcribe(endpoint, file, options);
    } catch (error) {
      if (!(error instanceof AttemptError)) throw error;
      throw new ProviderError("provider_error", `Transcription failed: ${explain(error, endpoint, this.deps.redact)}`);
    }
  }

  /** Tries each model once. Undefined: all of them failed. */
  async #walk(models: ModelEndpoint[], call: Call): Promise<ModelAnswer | undefined> {
    const { request, options, availability } = call;
    const { signal, onDelta } = options;
    const nextListener = (): OnText | undefined => {
      const attempt = ++call.tries;
      return onDelta && ((text, reasoning) => onDelta({ attempt, text, reasoning }));
    };
    for (const endpoint of models) {
      signal.throwIfAborted();
      let wait = await availability.countRequest(endpoint);
      if (wait > 0 && endpoint !== models.at(-1)) continue;
      for (; wait > 0; wait = await availability.countRequest(endpoint)) await pause(wait, signal);

      try {
        const {
          native,
          response: _,
          ...reply
        } = await this.#caller.call(endpoint, request, { ...options, nextListener });
        await availability.succeeded(endpoint);
        return { reply: { ...reply, usage: sum(call.wasted, reply.usage) }, model: endpoint, native };
      } catch (error) {
        if (!(error instanceof AttemptError)) throw error;
        await this.#note(endpoint, error, call);
      }
    }
    return undefined;
  }

  /** Records a failure, and throws if the fault lies in the request, since no other model would fare better. */
  async #note(endpoint: ModelEndpoint, failure: AttemptError, call: Call): Promise<void> {
    const { kind, details } = failure;
    const error = explain(failure, endpoint, this.deps.redact);
    this.deps.log.warn({ model: endpoint.name, kind, error }, "model call failed");
    const usage = sum(call.wasted, details.usage);
    call.wasted = usage;
    // History is dropped for good only for the model that it is kept for, never for a smaller fallback.
    if (kind === "context_overflow" && endpoint === call.options.models[0])
      throw new ProviderError(kind, error, { usage });
    if (kind === "content_refused") throw new ProviderError(kind, error, { usage, fault: "rejected" });
    if (kind === "invalid_call")
      throw new ProviderError("provider_error", error, {
        usage,
        fault: kind,
        correction: cutCodePoints(failure.message, 1000),
      });
    call.failures.set(endpoint, failure);
    if (kind === "other" && !isUnsupported(failure.message)) throw this.#giveUp(call);
    // These say nothing of how the model will treat another request.
    if (kind !== "other" && !isTooLarge(failure)) await call.availability.failed(endpoint, kind);
  }

  #giveUp({ failures, wasted: usage }: Call): ProviderError {
    const causes = [...failures].map(([endpoint, failure]) => explain(failure, endpoint, this.deps.redact));
    const cause = causes.join("\n") || "no model is configured. Set agents.defaults.model_name.";
    const all = [...failures.values()];
    const rejected = all.some(({ kind, details }) => kind === "other" && details.status !== undefined);
    const fault = all.some(isTooLarge) ? "too_large" : rejected ? "rejected" : undefined;
    return new ProviderError("provider_error", `LLM call failed after retries: ${cause}`, { fault, usage });
  }
}

function isTooLarge({ kind }: AttemptError): boolean {
  return kind === "too_large" || kind === "context_overflow";
}

function sum(a: Usage | undefined, b: Usage | undefined): Usage | undefined {
  return a && b ? addUsage(a, b) : (a ?? b);
}

function isTransient(kind: FailureKind): kind is RetryNotice["reason"] {
  return kind === "server_error" || kind === "timeout" || kind === "network" || kind === "rate_limit";
}

/** Whether a model is worth another try in this call. One that was only skipped has no failure. */
function mayPass(failure: AttemptError | undefined): boolean {
  return !failure || (isTransient(failure.kind) && (failure.details.retryAfterMs ?? 0) <= LONGEST_WAIT_MS);
}

async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => signal.throwIfAborted());
}
