import { onTestFinished } from "vitest";
import { type CallOptions, MemoryModelHealth, type ModelRequest, Provider } from "#agent/models";
import { createRedactor, type ModelEndpoint } from "#core/config";
import { Launcher } from "#infra/sandbox";
import { silentLogger } from "#infra/telemetry";
import { SECRET, scratchHome } from "./scratch-home.ts";
import { type Script, scriptedModel } from "./scripted-model.ts";

/** A `Provider` whose models are all served by one script, and are told apart by their ids. */
export async function scriptedProvider(script: Script, ...entries: Partial<ModelEndpoint>[]) {
  const server = await scriptedModel(script);
  onTestFinished(server.close);
  const models = (entries.length > 0 ? entries : [{}]).map(({ model = "main", ...entry }) => ({
    ...{ id: model, name: model, model, provider: "openai", protocol: "chat-completions" as const },
    apiBase: entry.protocol === "bedrock" ? new URL(server.url).origin : server.url,
    ...{ apiKey: SECRET, requestTimeoutSec: 30, rpm: 0, maxTokensField: "max_tokens" },
    ...{ extraBody: {}, headers: {}, ...entry },
  }));
  const { settings, workspace } = await scratchHome();
  const health = new MemoryModelHealth();
  const launcher = await Launcher.create(settings, silentLogger);
  const warnings: string[] = [];
  const log: any = { warn: (_fields, message) => warnings.push(message) };
  const newWorker = (meter?) => new Provider({ meter, launcher, health, log, redact: createRedactor([SECRET]) });
  const provider = newWorker();
  const retries = [];
  const ask = async (options: Partial<CallOptions> = {}, request: Partial<ModelRequest> = {}, worker = provider) => {
    const { reply, ...answer } = await worker.complete(
      { messages: [{ role: "user", content: "Hi" }], tools: [], ...request },
      {
        ...{ models, maxRetries: 2, backoffSec: 0.001, workspace, signal: new AbortController().signal },
        onRetry: (retry) => retries.push(retry),
        ...options,
      },
    );
    return { ...reply, ...answer };
  };
  const asked = () => server.requests.map(({ model }) => model);
  return { server, provider, newWorker, models, health, retries, warnings, ask, asked };
}
