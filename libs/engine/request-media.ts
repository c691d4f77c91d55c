import { type MediaStore, mediaTag } from "#media";
import type { ChatMessage } from "#protocol";

/** Each image costs tokens on every request, so only the newest are sent. The rest keep their tags. */
const MAX_IMAGES = 8;

export async function holdsImages(store: MediaStore, refs: string[]): Promise<boolean> {
  for (const ref of refs) if ((await store.info(ref))?.kind === "image") return true;
  return false;
}

/** The sent copy: each reference becomes a tag with its path, and an image also becomes a data URL. */
export async function inlineMedia(
  store: MediaStore,
  messages: ChatMessage[],
  { images }: { images: boolean },
): Promise<ChatMessage[]> {
  let room = images ? MAX_IMAGES : 0;
  const result = [...messages];
  for (let index = messages.length - 1; index >= 0; index--) {
    const message = messages[index];
    if (!message?.media?.length) continue;
    const tags: string[] = [];
    const urls: string[] = [];
    for (const ref of message.media) {
      if (ref.startsWith("data:")) {
        if (ref.startsWith("data:image/") && room-- > 0) urls.push(ref);
        continue;
      }
      const info = await store.info(ref);
      tags.push(info ? mediaTag(info) : "[a file that is no longer available]");
      // The sweeper may take the file between the two reads.
      if (info?.kind === "image" && room-- > 0)
        urls.push(
          ...(await store.dataUrl(ref).then(
            (url) => [url],
            () => [],
          )),
        );
    }
    const content = [message.content, ...tags].filter(Boolean).join("\n");
    result[index] = { ...message, content, media: urls.length > 0 ? urls : undefined };
  }
  return result;
}
