export {
  type Agent,
  agentFault,
  defaultAgentId,
  listAgents,
  type ModelChoice,
  normalizeAgentId,
  normalizeId,
  resolveAgent,
} from "./agents.ts";
export { DIMENSIONS, type DispatchRule } from "./agents-section.ts";
export { hasSpendingCap, isOperator, isPublic } from "./audience.ts";
export type { ChannelConfig } from "./channels.ts";
export { type Env, readVariable, resolveHome } from "./environment.ts";
export { loadConfig, parseSettings, type Settings } from "./load.ts";
export {
  chosenModels,
  firstEndpoint,
  hasModel,
  listModelNames,
  MODEL_VARIABLES_HINT,
  type ModelEndpoint,
  modelFault,
  resolveModels,
} from "./models.ts";
export { compilePattern, type Pattern } from "./pattern.ts";
export { keyVariable, type Protocol } from "./providers.ts";
export { createRedactor } from "./redact.ts";
export type { Config, ProcessHookConfig } from "./schema.ts";
export { type McpServerConfig, type SearchEngine, searchFault } from "./tools-section.ts";
