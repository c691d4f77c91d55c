export * from "./archive/listing.ts";
export { type LoadedSession, SessionFiles } from "./archive/session-files.ts";
export type { Snapshot } from "./archive/snapshot.ts";
export { Bucket, bucketOf, isBucketFailure } from "./bucket/bucket.ts";
export { type MediaInfo, type MediaKind, mediaTag } from "./media/info.ts";
export { MediaStore } from "./media/store.ts";
export { openRecords, type Records } from "./records.ts";
