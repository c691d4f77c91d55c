import { setTimeout as sleep } from "node:timers/promises";
import type { ModelEndpoint } from "#config";
import type { Launcher } from "#isolation";
import type { ModelReply } from "#protocol";
import type { Logger } from "#telemetry";
import type { FailureKind } from "./classify.ts";
import { callCli } from "./cli.ts";
import { explain, Failure, ProviderError } from "./failure.ts";
import type { ModelHealth } from "./health.ts";
import type { OpenAiCaller } from "./openai.ts";
import { Roster } from "./roster.ts";
import type { Attempt, AudioFile, CallOptions, ModelRequest, OnText, RetryNotice } from "./types.ts";

/** A longer `Retry-After` is reported at once instead of keeping the sender waiting. */
const LONGEST_WAIT_MS = 60_000;

interface Dependencies {
  launcher: Launcher;
  health: ModelHealth;
  log: Logger;
  redact: (text: string) => string;
}

type Answer = ModelReply & { model: ModelEndpoint };

interface Call {
  request: ModelRequest;
  options: CallOptions;
  roster: Roster;
  /** Each model's latest failure. */
  failures: Map<ModelEndpoint, Failure>;
  tries: number;
}

/** Gets one reply out of a list of models: walks them in order, and walks them again while that may help. */
export class Provider {
  #openai: Promise<OpenAiCaller> | undefined;

  constructor(private readonly deps: Dependencies) {}

  async complete(request: ModelRequest, options: CallOptions): Promise<Answer> {
    const { maxRetries, backoffSec, signal } = options;
    const roster = new Roster(this.deps.health, this.deps.log);
    const call: Call = { request, options, roster, failures: new Map(), tries: 0 };
    let models = await roster.order(options.models);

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

  async transcribe(endpoint: ModelEndpoint, file: AudioFile, signal: AbortSignal): Promise<string> {
    try {
      if (endpoint.protocol !== "openai")
        throw new Failure("other", "a CLI cannot transcribe. Change voice.model_name");
      return await (await this.#openAi()).transcribe(endpoint, file, signal);
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      throw new ProviderError("provider_error", `Transcription failed: ${explain(error, endpoint, this.deps.redact)}`);
    }
  }

  /** Tries each model once. Undefined: all of them failed. */
  async #walk(models: ModelEndpoint[], call: Call): Promise<Answer | undefined> {
    const { request, options, roster } = call;
    const { signal, onDelta } = options;
    for (const endpoint of models) {
      signal.throwIfAborted();
      let wait = await roster.admit(endpoint);
      if (wait > 0 && endpoint !== models.at(-1)) continue;
      for (; wait > 0; wait = await roster.admit(endpoint)) await pause(wait, signal);

      const attempt = ++call.tries;
      const onText: OnText | undefined = onDelta && ((text, reasoning) => onDelta({ attempt, text, reasoning }));
      try {
        const reply = await this.#try({ endpoint, request, signal, onText }, options.workspace);
        await roster.succeeded(endpoint);
        return { ...reply, model: endpoint };
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        await this.#note(endpoint, error, call);
      }
    }
    return undefined;
  }

  async #try(attempt: Attempt, workspace: string): Promise<ModelReply> {
    if (attempt.endpoint.protocol === "openai") return (await this.#openAi()).chat(attempt);
    return callCli(this.deps.launcher, attempt, workspace);
  }

  /** Records a failure, and throws if the fault lies in the request, since no other model would fare better. */
  async #note(endpoint: ModelEndpoint, failure: Failure, call: Call): Promise<void> {
    const { kind } = failure;
    const error = explain(failure, endpoint, this.deps.redact);
    this.deps.log.warn({ model: endpoint.name, kind, error }, "model call failed");
    if (kind === "context_overflow" || kind === "content_refused") throw new ProviderError(kind, error);
    call.failures.set(endpoint, failure);
    if (!isTransient(kind) && kind !== "auth" && kind !== "billing") throw this.#giveUp(call);
    await call.roster.failed(endpoint, kind);
  }

  #giveUp({ failures }: Call): ProviderError {
    const causes = [...failures].map(([endpoint, failure]) => explain(failure, endpoint, this.deps.redact));
    const cause = causes.join("\n") || "no model is configured. Set agents.defaults.model_name.";
    const rejected = [...failures.values()].some(
      ({ kind, details }) => kind === "other" && details.status !== undefined,
    );
    return new ProviderError("provider_error", `LLM call failed after retries: ${cause}`, rejected);
  }

  /** Loaded on first use: the client is 13 MB that an idle service can do without. */
  #openAi(): Promise<OpenAiCaller> {
    this.#openai ??= import("./openai.ts").then(({ OpenAiCaller }) => new OpenAiCaller(this.deps.log));
    return this.#openai;
  }
}

function isTransient(kind: FailureKind): kind is RetryNotice["reason"] {
  return kind === "server_error" || kind === "timeout" || kind === "network" || kind === "rate_limit";
}

/** Whether a model is worth another try in this call. One that was only skipped has no failure. */
function mayPass(failure: Failure | undefined): boolean {
  return !failure || (isTransient(failure.kind) && (failure.details.retryAfterMs ?? 0) <= LONGEST_WAIT_MS);
}

async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => signal.throwIfAborted());
}
