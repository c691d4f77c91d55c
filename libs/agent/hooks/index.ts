export * from "./api.ts";
export type { HookOptions } from "./configured.ts";
export { type BeforeToolOutcome, HookManager } from "./manager.ts";
