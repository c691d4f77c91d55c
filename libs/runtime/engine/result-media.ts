import { storeWorkspaceFile } from "#agent/tools";
import { resolveAgent } from "#core/config";
import { type Attachment, errorText, KrillError, type ToolResult, toolError } from "#core/protocol";
import { sessionToken } from "#core/routing";
import type { ReviewedResult, Session } from "#core/turn";
import { toolRoot } from "#infra/sandbox";
import { type MediaInfo, mediaTag } from "#infra/storage";
import type { TurnServices } from "./turn-services.ts";

function attachmentOf({ kind, ref, filename, contentType }: MediaInfo): Attachment {
  return { type: kind, ref, filename, content_type: contentType };
}

function storeFile(
  services: TurnServices,
  session: Session,
  file: { path: string; filename?: string },
  owner: string,
): Promise<MediaInfo> {
  const { route } = session.origin;
  const agent = resolveAgent(session.config, route.agentId);
  const root = toolRoot(session.config, agent, sessionToken(route.sessionKey));
  return storeWorkspaceFile(services.settings, services.media, { agent, root, ...file, owner });
}

export async function attachFile(
  services: TurnServices,
  session: Session,
  file: { path: string; filename?: string },
  owner: string,
): Promise<Attachment> {
  return attachmentOf(await storeFile(services, session, file, owner));
}

/** A hook cannot reach the media store, so it may also give a data URL or a path in the workspace. */
async function store(services: TurnServices, session: Session, item: string): Promise<MediaInfo> {
  const owner = session.origin.context.channel;
  if (/^data:/i.test(item)) return services.media.putDataUrl(item, owner);
  if (!item.startsWith("media://")) return storeFile(services, session, { path: item }, owner);
  const info = await services.media.info(item);
  if (!info) throw new KrillError("media_not_found", `${item} is not in the media store`);
  return info;
}

/** Puts a result's media in the store, and tells the model where each file is. */
export async function withStoredMedia(
  services: TurnServices,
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
