export { ProviderError } from "./failure.ts";
export type { ModelLimits } from "./fit-to-model.ts";
export { Cooldown, MemoryModelHealth, type ModelHealth } from "./health.ts";
export { Lessons } from "./lessons.ts";
export type { Charge, Meter, Payer, Quote } from "./meter.ts";
export { checkPrices } from "./prices.ts";
export { type ModelAnswer, Provider } from "./provider.ts";
export { toolLimit } from "./tool-schemas.ts";
export type { AudioFile, CallOptions, ModelRequest, RetryNotice, TextDelta } from "./types.ts";
