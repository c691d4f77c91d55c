export * from "./bus.ts";
export * from "./connect.ts";
export * from "./errors.ts";
export * from "./exchanges.ts";
export * from "./feed.ts";
export * from "./inbound.ts";
export * from "./nudges.ts";
export * from "./stored.ts";
export { checkStreams, isStreamMissing, markDeployment, readDeployment } from "./streams.ts";
