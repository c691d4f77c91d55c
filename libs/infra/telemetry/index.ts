export * from "./log.ts";
export { enableMetrics, type Levels, renderMetrics } from "./metrics.ts";
export * from "./observe.ts";
export { startTracing, stopTracing } from "./tracing.ts";
