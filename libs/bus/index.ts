export * from "./bus.ts";
export * from "./connect.ts";
export * from "./nudges.ts";
