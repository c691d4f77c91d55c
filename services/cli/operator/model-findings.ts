import { MemoryModelHealth, Provider } from "#agent/models";
import {
  type Agent,
  type Config,
  createRedactor,
  hasModel,
  listAgents,
  MODEL_VARIABLES_HINT,
  type ModelEndpoint,
  resolveModels,
} from "#core/config";
import { Workspaces } from "#core/context";
import { errorText } from "#core/protocol";
import { silentLogger as log } from "#infra/telemetry";
import { selectTools, toolEntries } from "#runtime/engine";
import {
  type CheckContext,
  type Finding,
  type Findings,
  failed,
  NO_LAUNCHER,
  ok,
  skipped,
  warning,
} from "./findings.ts";
import { type ModelCheck, runTestTurn } from "./model-check.ts";
import { plural, warningLogger } from "./output.ts";

const MODEL_TIMEOUT_MS = 90_000;

/** Every model that a turn may be given, with an agent that uses it. */
function modelsInUse(config: Config, workspaces: Workspaces): Map<string, Agent> {
  const { image_model, image_model_fallbacks, routing } = config.agents.defaults;
  const shared = [image_model, ...image_model_fallbacks, routing.enabled ? routing.light_model : ""];
  const used = listAgents(config).flatMap((agent) => {
    const { model, subagentModel = model } = agent;
    const others = [...model.fallbacks, subagentModel.primary, ...subagentModel.fallbacks, ...shared].filter(Boolean);
    return [workspaces.profile(agent).model ?? model.primary, ...others].map((name) => [name, agent] as const);
  });
  return new Map(used);
}

export async function* model({ settings, launcher, callModel, catalog = [] }: CheckContext): Findings {
  const { config, secrets } = settings;
  if (!hasModel(config)) return yield failed(`No model is configured. ${MODEL_VARIABLES_HINT} Or add a model_list.`);
  if (!launcher) return yield NO_LAUNCHER;
  const workspaces = new Workspaces(settings, log);
  const tried = new Set<string>();
  for (const [name, agent] of modelsInUse(config, workspaces)) {
    let endpoints: ModelEndpoint[] = [];
    try {
      endpoints = resolveModels(config, { primary: name, fallbacks: [] });
    } catch (error) {
      yield failed(errorText(error));
    }
    // Each key and each fallback by itself, since in a turn the next one would hide its faults.
    for (const endpoint of endpoints.filter(({ id }) => !tried.has(id) && tried.add(id))) {
      const warnings: string[] = [];
      const warn = warningLogger((line) => warnings.push(line));
      const provider = new Provider({
        launcher,
        health: new MemoryModelHealth(),
        log: warn,
        redact: createRedactor(secrets),
      });
      const tools = selectTools(toolEntries(catalog, config), config, { profile: workspaces.profile(agent) });
      if (!callModel) yield skipped(`${endpoint.name} was not called.`);
      else if (yield* checkModel(endpoint, { config, provider, workspaces, agent, tools })) {
        yield* warnings.map((line) => warning(`${endpoint.name}: ${line}`));
      }
    }
  }
}

/** Returns whether the model answered. */
async function* checkModel(
  endpoint: ModelEndpoint,
  setup: Omit<ModelCheck, "signal">,
): AsyncGenerator<Finding, boolean> {
  const { name } = endpoint;
  const signal = AbortSignal.timeout(MODEL_TIMEOUT_MS);
  const began = performance.now();
  try {
    const { usage, callsTools, answered } = await runTestTurn(endpoint, { ...setup, signal });
    const { window, output } = setup.provider.limits(endpoint);
    const cost = usage.cost_usd === undefined ? "price unknown" : `cost $${usage.cost_usd.toFixed(4)}`;
    const facts = `${endpoint.protocol}, ${plural(setup.tools.length, "tool")}, window ${window}, output ${output}, ${cost}`;
    yield ok(
      `${name} answered in ${Math.round(performance.now() - began)} ms, through a tool round and steering (${facts}).`,
    );
    if (!callsTools)
      yield warning(`${name} called no tool when asked to. Check that the model and its server support tools.`);
    if (!answered) yield warning(`${name} gave an empty answer. If it thinks at length, raise max_tokens.`);
    if (endpoint.provider === "ollama" && !endpoint.contextWindow) {
      yield warning(
        `Ollama cuts prompts to its own window, by default 4096 tokens. Set OLLAMA_CONTEXT_LENGTH there, and context_window for ${name} to the same.`,
      );
    }
    return true;
  } catch (error) {
    yield failed(signal.aborted ? `${name} did not answer in 90 s. Check its api_base and proxy.` : errorText(error));
    return false;
  }
}
