export { Engine } from "./engine.ts";
export { selectTools, toolEntries } from "./tool-selection.ts";
