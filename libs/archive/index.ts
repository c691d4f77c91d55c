export * from "./listing.ts";
export { type LoadedSession, SessionFiles } from "./session-files.ts";
export type { Snapshot } from "./snapshot.ts";
