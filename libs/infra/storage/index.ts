export * from "./archive/listing.ts";
export { type LoadedSession, SessionFiles } from "./archive/session-files.ts";
export type { Snapshot } from "./archive/snapshot.ts";
export { type MediaInfo, type MediaKind, mediaTag } from "./media/info.ts";
export { MediaStore } from "./media/store.ts";
