export * from "./archives.ts";
export * from "./counters.ts";
export * from "./mailboxes.ts";
export * from "./person-index.ts";
export * from "./spawn-answers.ts";
export * from "./store.ts";
