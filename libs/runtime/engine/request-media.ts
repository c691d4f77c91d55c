import type { ChatMessage } from "#core/protocol";
import { type MediaInfo, type MediaStore, mediaTag } from "#infra/storage";

/** Each image costs tokens on every request, so only the newest are sent. The rest keep their tags. */
const MAX_IMAGES = 8;
/** The oldest go several at a time, since each change costs the cached prefix from there on. */
const DROPPED_AT_ONCE = 4;
/** What every provider takes. Any other image, such as a phone's HEIC, is given to the model as a file. */
const VIEWABLE = /^(data:)?image\/(png|jpeg|gif|webp)\b/;

export async function holdsImages(store: MediaStore, refs: string[]): Promise<boolean> {
  for (const ref of refs) if (VIEWABLE.test((await store.info(ref))?.contentType ?? "")) return true;
  return false;
}

/** The sent copy: each reference becomes a tag with its path, and an image also becomes a data URL. */
export async function inlineMedia(
  store: MediaStore,
  messages: ChatMessage[],
  { images }: { images: boolean },
): Promise<ChatMessage[]> {
  const refs = messages.flatMap(({ media = [] }) => media);
  const infos = new Map(await Promise.all(refs.map(async (ref) => [ref, await store.info(ref)] as const)));
  const isViewable = (ref: string): boolean => images && VIEWABLE.test(infos.get(ref)?.contentType ?? ref);
  let toDrop = Math.ceil((refs.filter(isViewable).length - MAX_IMAGES) / DROPPED_AT_ONCE) * DROPPED_AT_ONCE;

  const sent: ChatMessage[] = [];
  let toolImages: string[] = [];
  for (const [index, message] of messages.entries()) {
    const { role, content, media = [] } = message;
    const shown = media.filter((ref) => isViewable(ref) && toDrop-- <= 0);
    // The sweeper may take a file between the two reads.
    const urls = (
      await Promise.all(shown.map((ref) => (ref.startsWith("data:") ? ref : store.dataUrl(ref).catch(() => []))))
    ).flat();
    const tags = media.flatMap((ref) => (ref.startsWith("data:") ? [] : tagOf(infos.get(ref))));
    if (role !== "tool") {
      sent.push({ ...message, content: [content, ...tags].filter(Boolean).join("\n"), media: urls });
      continue;
    }
    // A result already names its files. Few providers take an image in one, so they follow the batch.
    sent.push({ ...message, media: undefined });
    toolImages.push(...urls);
    if (toolImages.length === 0 || messages[index + 1]?.role === "tool") continue;
    sent.push({ role: "user", content: "Images from the tools above:", media: toolImages });
    toolImages = [];
  }
  return sent;
}

function tagOf(info: MediaInfo | undefined): string {
  if (!info) return "[a file that is no longer available]";
  const unseen = info.kind === "image" && !VIEWABLE.test(info.contentType);
  return unseen
    ? `${mediaTag(info)} (${info.contentType} cannot be shown to you; a tool may convert it)`
    : mediaTag(info);
}
