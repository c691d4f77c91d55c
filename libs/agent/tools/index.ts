export { defineTool, type RunContext, type ToolDeclaration } from "./api.ts";
export { checkArguments } from "./arguments.ts";
export { builtinSpecs, storeWorkspaceFile } from "./for-turns.ts";
export { McpServerStatus, type Tool, type ToolContext, type ToolOutcome, ToolSpec } from "./tool.ts";
export { Toolbox } from "./toolbox.ts";
