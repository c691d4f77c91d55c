export * from "./answer-requests.ts";
export { explainJetStream } from "./broker-checks.ts";
export * from "./flags.ts";
export * from "./http.ts";
export * from "./reloadable.ts";
export * from "./run.ts";
export type { Runtime } from "./runtime.ts";
export * from "./token-settings.ts";
export * from "./wakeup.ts";
