export type { MigrationProgress } from "./inheritance.ts";
export * from "./listing.ts";
export { type LoadedSession, SessionFiles, type SessionListing } from "./session-files.ts";
export type { Snapshot } from "./snapshot.ts";
