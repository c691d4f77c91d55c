export * from "./capabilities.ts";
export * from "./fleet.ts";
export * from "./identity.ts";
export * from "./takeover.ts";
export * from "./tool-catalog.ts";
export * from "./workspace-requests.ts";
