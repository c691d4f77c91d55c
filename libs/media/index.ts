export { type MediaInfo, type MediaKind, mediaTag } from "./info.ts";
export { MediaStore } from "./store.ts";
