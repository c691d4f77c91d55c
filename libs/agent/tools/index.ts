export { defineTool, type RunContext, type ToolDeclaration } from "./api.ts";
export { checkArguments, tidy } from "./arguments.ts";
export { killSessionJobs } from "./exec/job-store.ts";
export { BackgroundJobs } from "./exec/jobs.ts";
export { builtinSpecs, storeWorkspaceFile } from "./for-turns.ts";
export { McpServerStatus, type Tool, type ToolContext, type ToolOutcome, ToolSpec } from "./tool.ts";
export { Toolbox } from "./toolbox.ts";

/** Loaded on demand, since it brings the MCP client with it. */
export const loadOAuth = (): Promise<typeof import("./mcp/oauth.ts")> => import("./mcp/oauth.ts");
