import { storeWorkspaceFile } from "#agent/tools";
import { resolveAgent } from "#core/config";
import { type Attachment, errorText, KrillError, sessionToken, type ToolResult, toolError } from "#core/protocol";
import type { ReviewedResult, Session } from "#core/turn";
import { toolRoot } from "#infra/sandbox";
import { type MediaInfo, mediaTag } from "#infra/storage";
import type { Services } from "./turn-services.ts";

export function attachmentOf({ kind, ref, filename, contentType }: MediaInfo): Attachment {
  return { type: kind, ref, filename, content_type: contentType };
}

/** Copies a file from the session's workspace into the media store. */
export function attachFile(
  { settings, media }: Services<"settings" | "media">,
  { config, origin: { route } }: Session,
  file: { path: string; filename?: string; owner: string },
): Promise<MediaInfo> {
  const agent = resolveAgent(config, route.agentId);
  const root = toolRoot(config, agent, sessionToken(route.sessionKey));
  return storeWorkspaceFile(settings, media, { ...file, agent, root });
}

/** A hook cannot reach the media store, so it may also give a data URL or a path in the workspace. */
async function store(services: Services<"settings" | "media">, session: Session, item: string): Promise<MediaInfo> {
  const owner = session.origin.context.channel;
  if (/^data:/i.test(item)) return services.media.putDataUrl(item, owner);
  if (!item.startsWith("media://")) return attachFile(services, session, { path: item, owner });
  const info = await services.media.info(item);
  if (!info) throw new KrillError("media_not_found", `${item} is not in the media store`);
  return info;
}

/** Puts a result's media in the store, and tells the model where each file is. */
export async function withStoredMedia(
  services: Services<"settings" | "media">,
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
