import type { ChatMessage } from "#core/protocol";
import { isBucketFailure, type MediaInfo, type MediaStore, mediaTag } from "#infra/storage";

/** Each image costs tokens on every request, so only the newest are sent. The rest keep their tags. */
const MAX_IMAGES = 8;
/** The oldest go several at a time, since each change costs the cached prefix from there on. */
const DROPPED_AT_ONCE = 4;
/** What every provider takes. Any other image, such as a phone's HEIC, is given to the model as a file. */
const VIEWABLE = /^(data:)?image\/(png|jpeg|gif|webp)\b/;

const OUT_OF_REACH = "[a file that cannot be reached at the moment]";

/** A turn goes on while the bucket is away. `null` stands for what it could not give. */
function unlessAway(error: unknown): null {
  if (isBucketFailure(error)) return null;
  throw error;
}

export async function holdsImages(store: MediaStore, refs: string[]): Promise<boolean> {
  for (const ref of refs) if (VIEWABLE.test((await store.info(ref).catch(unlessAway))?.contentType ?? "")) return true;
  return false;
}

/** The sent copy: each reference becomes a tag with its path, and an image also becomes a data URL. */
export async function inlineMedia(
  store: MediaStore,
  messages: ChatMessage[],
  { images }: { images: boolean },
): Promise<ChatMessage[]> {
  const refs = messages.flatMap(({ media = [] }) => media);
  const infos = new Map(
    await Promise.all(refs.map(async (ref) => [ref, await store.info(ref).catch(unlessAway)] as const)),
  );
  const isViewable = (ref: string): boolean => images && VIEWABLE.test(infos.get(ref)?.contentType ?? ref);
  let toDrop = Math.ceil((refs.filter(isViewable).length - MAX_IMAGES) / DROPPED_AT_ONCE) * DROPPED_AT_ONCE;

  const sent: ChatMessage[] = [];
  let toolImages: string[] = [];
  for (const [index, message] of messages.entries()) {
    const { role, content, media = [] } = message;
    const shown = media.filter((ref) => isViewable(ref) && toDrop-- <= 0);
    // The sweeper may take a file between the two reads.
    const read = await Promise.allSettled(shown.map((ref) => (ref.startsWith("data:") ? ref : store.dataUrl(ref))));
    const urls = read.flatMap((one) => (one.status === "fulfilled" ? one.value : []));
    const unreached = shown.filter((_, at) => read[at]?.status === "rejected" && isBucketFailure(read[at].reason));
    const tags = media.flatMap((ref) =>
      ref.startsWith("data:") ? [] : tagOf(unreached.includes(ref) ? null : infos.get(ref)),
    );
    if (role !== "tool") {
      sent.push({ ...message, content: [content, ...tags].filter(Boolean).join("\n"), media: urls });
      continue;
    }
    // A result already names its files. Few providers take an image in one, so they follow the batch.
    sent.push({ ...message, content: [content, ...unreached.map(() => OUT_OF_REACH)].join("\n"), media: undefined });
    toolImages.push(...urls);
    if (toolImages.length === 0 || messages[index + 1]?.role === "tool") continue;
    sent.push({ role: "user", content: "Images from the tools above:", media: toolImages });
    toolImages = [];
  }
  return sent;
}

function tagOf(info: MediaInfo | undefined | null): string {
  if (info === null) return OUT_OF_REACH;
  if (!info) return "[a file that is no longer available]";
  const unseen = info.kind === "image" && !VIEWABLE.test(info.contentType);
  return unseen
    ? `${mediaTag(info)} (${info.contentType} cannot be shown to you; a tool may convert it)`
    : mediaTag(info);
}
