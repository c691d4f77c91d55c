import { cutBytes } from "#core/protocol";

export type MediaKind = "image" | "audio" | "video" | "file";

export interface MediaInfo {
  /** `media://<id>`. The id is unguessable, so holding a reference is the right to read it. */
  ref: string;
  path: string;
  filename: string;
  contentType: string;
  kind: MediaKind;
  size: number;
  /** The channel that it came from or is meant for. */
  owner: string;
  /** The person or group, if it is known. */
  holder?: string;
}

const UNKNOWN_TYPE = "application/octet-stream";

/** How the model is told of a file. */
export function mediaTag({ kind, path }: MediaInfo): string {
  return `[${kind}:${path}]`;
}

export function kindOf(contentType: string): MediaKind {
  // To a model SVG is text: providers refuse it as an image.
  if (contentType === "image/svg+xml") return "file";
  if (contentType === "application/ogg") return "audio";
  return (["image", "audio", "video"] as const).find((kind) => contentType.startsWith(`${kind}/`)) ?? "file";
}

/** Decides a file's type and name from its bytes and from what the sender said. */
export async function identify(
  bytes: Uint8Array,
  given: { filename?: string; contentType?: string },
): Promise<{ filename: string; contentType: string }> {
  const [{ fileTypeFromBuffer }, { default: mime }] = await Promise.all([import("file-type"), import("mime-types")]);
  const name = baseName(given.filename ?? "");
  const sniffed = await fileTypeFromBuffer(bytes).catch(() => undefined);
  const [declared, detected] = [essence(given.contentType), essence(sniffed?.mime)];
  // Providers refuse an image whose label is wrong, so there the bytes decide. Elsewhere they say less than the
  // sender does: a voice note in WebM looks like a video.
  const trusted = detected?.startsWith("image/") ? detected : (declared ?? detected);
  const contentType = trusted ?? (mime.lookup(name) || UNKNOWN_TYPE);
  // Transcription services go by the extension, and know `ogg` but not `opus` or `oga`.
  const extension =
    contentType === "audio/ogg"
      ? "ogg"
      : (sniffed?.ext ?? COMMON_EXTENSIONS[contentType] ?? mime.extension(contentType));
  return { contentType, filename: name || `${kindOf(contentType)}.${extension || "bin"}` };
}

const COMMON_EXTENSIONS: Record<string, string> = { "audio/mpeg": "mp3", "audio/webm": "webm" };

function essence(contentType = ""): string | undefined {
  const type = /^\s*([\w.+-]+\/[\w.+-]+)\s*(;|$)/.exec(contentType)?.[1]?.toLowerCase();
  return type === UNKNOWN_TYPE ? undefined : type;
}

function baseName(filename: string): string {
  const last = filename.split(/[\\/]/).at(-1) ?? "";
  const name = last
    .toWellFormed()
    .replace(/\p{Cc}/gu, "")
    .trim();
  return /^\.*$/.test(name) ? "" : cutBytes(name, 255);
}

/** The name on disk: harmless in a tag and on every file system, and never a dot file. */
export function storedName(filename: string): string {
  return filename
    .replace(/[^\w.-]+/g, "_")
    .slice(-100)
    .replace(/^\./, "_");
}
