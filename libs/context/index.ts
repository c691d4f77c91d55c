export { fitRequest, trimToRunes } from "./fit.ts";
export type { AgentProfile } from "./markdown.ts";
export type { PromptInput, Skill } from "./prompt.ts";
export { sanitize } from "./sanitize.ts";
export { needsSummary, type Summary, summarize } from "./summary.ts";
export { historyTokens, messageTokens, TokenCalibration, toolTokens } from "./tokens.ts";
export { compressionNote, planCompression, safeBoundary } from "./turns.ts";
export { Workspaces } from "./workspaces.ts";
