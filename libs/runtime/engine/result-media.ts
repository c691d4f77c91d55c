import { storeWorkspaceFile } from "#agent/tools";
import { isPublic } from "#core/config";
import {
  type Attachment,
  errorText,
  holderOf,
  KrillError,
  mediaOwner,
  type ToolResult,
  toolError,
} from "#core/protocol";
import type { ReviewedResult, Session } from "#core/turn";
import { type MediaInfo, type MediaStore, mediaTag } from "#infra/storage";
import { placeOf } from "./remote-workspace.ts";
import type { Services } from "./turn-services.ts";

type MediaServices = Services<"settings" | "media" | "remoteWorkspace">;

export function attachmentOf({ kind, ref, filename, contentType }: MediaInfo): Attachment {
  return { type: kind, ref, filename, content_type: contentType };
}

/** Copies a file from the session's workspace into the media store. */
export async function attachFile(
  { settings, media, remoteWorkspace }: MediaServices,
  session: Session,
  file: { path: string; filename?: string; owner: string },
): Promise<MediaInfo> {
  const place = placeOf(session, session.origin);
  const owned = { ...file, holder: holderOf(session.origin.context) };
  if (remoteWorkspace) return stored(media, await remoteWorkspace.attach(place, owned));
  return storeWorkspaceFile(settings, media, { ...owned, ...place });
}

async function stored(media: MediaStore, ref: string): Promise<MediaInfo> {
  const info = await media.info(ref);
  if (!info) throw new KrillError("media_not_found", `${ref} is not in the media store`);
  return info;
}

/** A hook cannot reach the media store, so it may also give a data URL or a path in the workspace. */
async function store(services: MediaServices, session: Session, item: string): Promise<MediaInfo> {
  const owner = session.origin.context.channel;
  if (/^data:/i.test(item)) return services.media.putDataUrl(item, mediaOwner(session.origin.context));
  if (!item.startsWith("media://")) return attachFile(services, session, { path: item, owner });
  const info = await stored(services.media, item);
  if (!isPublic(session.config) || info.holder === holderOf(session.origin.context)) return info;
  throw new KrillError("forbidden", `${item} is another person's`);
}

/** Puts a result's media in the store, and tells the model where each file is. */
export async function withStoredMedia(
  services: MediaServices,
  session: Session,
  result: ToolResult,
): Promise<ReviewedResult> {
  const notes = [...(result.artifact_tags ?? [])];
  const attachments: Attachment[] = [];
  for (const item of result.media ?? []) {
    try {
      const info = await store(services, session, item);
      attachments.push(attachmentOf(info));
      notes.push(mediaTag(info));
    } catch (error) {
      const text = `failed to deliver attachment: ${errorText(error)}`;
      if (result.response_handled) return { result: toolError(text), attachments: [] };
      notes.push(`[${text}]`);
    }
  }
  const for_llm = [result.for_llm, ...new Set(notes)].filter(Boolean).join("\n");
  return { result: { ...result, for_llm }, attachments };
}
