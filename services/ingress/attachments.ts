import { isPublic } from "#core/config";
import { holderOf, mediaOwner, type Speaker } from "#core/protocol";
import { MediaStore } from "#infra/storage";
import type { Runtime } from "#runtime/process";
import { notYours } from "./access.ts";
import type { SenderLimits } from "./sender-limits.ts";
import { forbidden, type SessionDirectory } from "./session-directory.ts";

/** Turns what a message attaches into references that its session may use. */
export class Attachments {
  constructor(
    private readonly runtime: Pick<Runtime, "settings">,
    private readonly directory: SessionDirectory,
    private readonly limits: SenderLimits,
  ) {}

  async take(item: string, speaker: Speaker): Promise<string> {
    const settings = this.runtime.settings.current;
    const store = new MediaStore(settings);
    if (/^data:/i.test(item)) {
      const bytes = Buffer.byteLength(item, "base64");
      if (bytes <= store.maxSize + 256) await this.limits.countUpload(speaker, bytes); // A larger one is refused next.
      return (await store.putDataUrl(item, mediaOwner(speaker))).ref;
    }

    await store.read(item, { offset: 0, length: 0 }); // Throws if it is gone, and keeps it from the sweeper if not.
    const info = await store.info(item);
    if (!this.directory.mayReach(speaker.channel, info?.owner)) throw forbidden(speaker.channel, "file");
    if (!isPublic(settings.config) || info?.holder === holderOf(speaker)) return item;
    if (info?.holder) throw notYours("file");
    // The integration uploaded it for nobody in particular. Tools open only their own person's files.
    const { filename, contentType } = info ?? {};
    return (await store.put({ bytes: await store.read(item), filename, contentType, ...mediaOwner(speaker) })).ref;
  }
}
