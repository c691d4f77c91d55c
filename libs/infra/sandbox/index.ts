export { Capture, type Captured, NO_OUTPUT } from "./capture.ts";
export type { Child, Exit } from "./child.ts";
export { Launcher, type RunResult } from "./launcher.ts";
export { isInside, privatePaths, resolveLinks, toolRoot } from "./paths.ts";
export type { ChildKind, ChildSpec, RunSpec } from "./spec.ts";
export { importUserModule } from "./user-module.ts";
