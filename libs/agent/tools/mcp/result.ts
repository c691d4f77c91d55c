import { randomBytes } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { cutCodePoints, errorText, mediaOwner, parseJson, type ToolResult } from "#core/protocol";
import type { ToolDependencies } from "../builtins.ts";
import { createFile } from "../files/pinned.ts";
import { atPath } from "../files/workspace.ts";
import type { ToolContext } from "../tool.ts";
import type { Block, CallReply } from "./messages.ts";

const PREVIEW_CHARS = 1000;

type Part = { text: string; ref?: string };

/** Text goes to the model, binary content to the media store, and text too long to show to a file. */
export async function resultOf(
  name: string,
  reply: CallReply,
  context: ToolContext,
  dependencies: ToolDependencies,
): Promise<ToolResult> {
  const parts = await Promise.all(reply.content.map((block) => partOf(block, context, dependencies)));
  const written = [...parts.map(({ text }) => text), ...dataOf(reply)].join("\n");
  const text = dependencies.secrets.text(written || "(no output)");
  const media = parts.flatMap(({ ref }) => ref ?? []);
  const limit = dependencies.settings.config.tools.mcp.max_inline_text_chars;
  const fits = cutCodePoints(text, limit).length === text.length;
  return {
    for_llm: fits ? text : await setAside(name, text, Math.min(limit, PREVIEW_CHARS), context, dependencies),
    ...(reply.isError && { is_error: true }),
    ...(media.length > 0 && { media }),
  };
}

/** The structured result, unless the text says the same. Many servers wrap their text in an object of one field. */
function dataOf({ content, structuredContent: data }: CallReply): string[] {
  if (data === undefined || data === null) return [];
  const forms = [data, ...(Object.keys(data).length === 1 ? Object.values(data) : [])];
  const said = content.flatMap((block) => (block.type === "text" ? [block.text, parseJson(block.text)] : []));
  return said.some((text) => forms.some((form) => isDeepStrictEqual(form, text))) ? [] : [JSON.stringify(data)];
}

async function partOf(block: Block, { context }: ToolContext, { media }: ToolDependencies): Promise<Part> {
  const store = (data: string, contentType: string | undefined): Promise<Part> =>
    media.put({ bytes: Buffer.from(data, "base64"), contentType, ...mediaOwner(context) }).then(
      (info) => ({ text: `[${info.contentType} attached, ${info.size} bytes]`, ref: info.ref }),
      (error: unknown) => ({ text: `[An attachment was left out. ${errorText(error)}]` }),
    );
  switch (block.type) {
    case "text":
      return { text: block.text };
    case "image":
    case "audio":
      return store(block.data, block.mimeType);
    case "resource":
      return block.resource.blob === undefined
        ? { text: block.resource.text ?? "" }
        : store(block.resource.blob, block.resource.mimeType);
    case "resource_link":
      return { text: `[Resource ${block.name ?? ""}: ${block.uri}] ${block.description ?? ""}`.trim() };
    default:
      return block satisfies never;
  }
}

async function setAside(
  name: string,
  text: string,
  previewChars: number,
  place: ToolContext,
  { policy }: ToolDependencies,
): Promise<string> {
  const path = `.artifacts/mcp/${name}_${randomBytes(6).toString("hex")}.txt`;
  // The call has had its effect by now, so a failure to save must not read as a failure of the call.
  const where = await atPath(policy, { path, place, access: "write" }, (real) => createFile(real, text)).then(
    () => `It is saved as ${path}; use read_file for the rest.`,
    (error: unknown) => `It could not be saved: ${errorText(error)}.`,
  );
  return `[The result is too long to show (${text.length} characters). ${where} It starts:]\n${cutCodePoints(text, previewChars)}`;
}
