export { Capture, type Captured, NO_OUTPUT } from "./capture.ts";
export type { Child, Exit } from "./child.ts";
export { Launcher, type RunResult } from "./launcher.ts";
export type { Mount } from "./mount-plan.ts";
export { isInside, privatePaths, resolveLinks } from "./paths.ts";
export * from "./private-folders.ts";
export * from "./shared-files.ts";
export type { ChildKind, ChildSpec, RunSpec } from "./spec.ts";
export { importUserModule } from "./user-module.ts";
