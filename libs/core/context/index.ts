export { fitRequest, isFromPerson, trimSubTurn } from "./fit.ts";
export type { AgentProfile } from "./markdown.ts";
export { type Excerpt, type PromptInput, type Skill, sharedLength } from "./prompt.ts";
export { sanitize } from "./sanitize.ts";
export { skillRoots } from "./skill-roots.ts";
export { renderStamp, stampedText } from "./stamp.ts";
export { needsSummary, type Summary, summarize } from "./summary.ts";
export { historyTokens, messageTokens, TokenCalibration, toolTokens } from "./tokens.ts";
export { compressionNote, planCompression, safeBoundary, turnStarts } from "./turns.ts";
export {
  PROMPT_FILES,
  type WorkspaceContent,
  WorkspaceFiles,
  type WorkspaceSource,
} from "./workspace-files.ts";
export { Workspaces } from "./workspaces.ts";
