import { basename } from "node:path";
import { z } from "zod";
import { toolError } from "#core/protocol";
import type { MediaStore } from "#infra/storage";
import { defineTool, type ToolDeclaration } from "../api.ts";
import { withFile } from "./pinned.ts";
import type { PathPolicy, Place } from "./policy.ts";
import { atPath, FILE_TIMEOUT_MS } from "./workspace.ts";

const VIEWABLE = /^image\/(png|jpeg|gif|webp)$/;

const path = z.string().min(1).describe("Relative to the workspace, or absolute.");

/** A file that a tool working in `place` may read, if it is small enough for the media store. */
export function readMedia(policy: PathPolicy, media: MediaStore, path: string, place: Place): Promise<Buffer> {
  return atPath(policy, { path, place, access: "read" }, (real) =>
    withFile(real, async (file, { size }) => {
      media.checkSize(size);
      return file.readFile();
    }),
  );
}

export function mediaTools(policy: PathPolicy, media: MediaStore): ToolDeclaration[] {
  // Both only copy a file into the store; the turn does the sending and showing.
  const copier = { repeatable: true, timeoutMs: FILE_TIMEOUT_MS };
  return [
    defineTool({
      ...copier,
      name: "send_file",
      description: "Send a file to the user in the current chat.",
      parameters: z.object({ path, filename: z.string().optional().describe("The name that the user sees.") }),
      async run({ path, filename }, context) {
        const name = filename || basename(path);
        const ref = await context.saveMedia({ bytes: await readMedia(policy, media, path, context), filename: name });
        return { for_llm: `File "${name}" sent to user`, media: [ref], response_handled: true };
      },
    }),
    defineTool({
      ...copier,
      name: "load_image",
      description: "Look at an image file: PNG, JPEG, GIF or WebP.",
      parameters: z.object({ path }),
      async run({ path }, context) {
        const bytes = await readMedia(policy, media, path, context);
        // By its bytes, since a provider fails the whole request over one image that it cannot decode.
        const { fileTypeFromBuffer } = await import("file-type");
        const contentType = (await fileTypeFromBuffer(bytes).catch(() => undefined))?.mime ?? "";
        if (!VIEWABLE.test(contentType)) return toolError(`${path} is not a PNG, JPEG, GIF or WebP image`);
        const ref = await context.saveMedia({ bytes, filename: basename(path), contentType });
        return { for_llm: `Image loaded: ${basename(path)}`, media: [ref] };
      },
    }),
  ];
}
