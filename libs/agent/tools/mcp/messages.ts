// What Krill reads of a server's answers. It is lenient, so that one odd tool or block costs only itself.
import { z } from "zod";

const text = z.string().optional().catch(undefined);
const hint = z.boolean().optional().catch(undefined);

export const RemoteTool = z.object({
  name: z.string().min(1),
  title: text,
  description: text,
  inputSchema: z.record(z.string(), z.unknown()).nullish(),
  annotations: z.object({ readOnlyHint: hint, idempotentHint: hint }).optional().catch(undefined),
});
export type RemoteTool = z.infer<typeof RemoteTool>;

export const ToolPage = z.object({ tools: z.array(z.unknown()), nextCursor: z.string().nullish() });

export const Block = z
  .discriminatedUnion("type", [
    z.object({ type: z.literal("text"), text: z.string() }),
    z.object({ type: z.literal(["image", "audio"]), data: z.string(), mimeType: text }),
    z.object({ type: z.literal("resource"), resource: z.object({ text, blob: text, mimeType: text }) }),
    z.object({ type: z.literal("resource_link"), name: text, uri: z.string(), description: text }),
  ])
  .catch({ type: "text", text: "[A part of the result is left out: it is of a kind that cannot be shown.]" });
export type Block = z.infer<typeof Block>;

export const CallReply = z.object({
  content: z.array(Block).catch([]),
  structuredContent: z.unknown().optional(),
  isError: hint,
});
export type CallReply = z.infer<typeof CallReply>;
