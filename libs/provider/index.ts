export { ProviderError } from "./failure.ts";
export { Cooldown, MemoryModelHealth, type ModelHealth } from "./health.ts";
export { Provider } from "./provider.ts";
export type { AudioFile, CallOptions, Delta, ModelRequest, RetryNotice } from "./types.ts";
