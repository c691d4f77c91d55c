export * from "./approvals.ts";
export * from "./dead-letters.ts";
export * from "./fleet-report.ts";
export * from "./session-changes.ts";
export { SessionIndex } from "./session-index.ts";
export * from "./session-list.ts";
export * from "./sessions.ts";
