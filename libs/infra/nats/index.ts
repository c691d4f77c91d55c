export * from "./bus.ts";
export * from "./connect.ts";
export { isNatsOutage } from "./errors.ts";
export * from "./exchanges.ts";
export * from "./feed.ts";
export * from "./inbound.ts";
export * from "./nudges.ts";
export * from "./stored.ts";
export { isStreamMissing } from "./streams.ts";
