// As much of OpenAI's chat format as Krill reads and writes.
import { z } from "zod";
import { optional, Usage } from "#core/protocol";

const Part = z.discriminatedUnion("type", [
  z.object({ type: z.literal("text"), text: z.string() }),
  z.object({ type: z.literal("refusal"), refusal: z.string() }),
  z.object({
    type: z.literal("image_url"),
    image_url: z.object({ url: z.string().regex(/^data:/i, "must be a data URL; Krill fetches no image for you") }),
  }),
]);

const Message = z.object({
  role: z.enum(["system", "developer", "user", "assistant", "tool", "function"]),
  content: z
    .preprocess(
      (content) => (typeof content === "string" ? [{ type: "text", text: content }] : (content ?? [])),
      z.array(Part),
    )
    .meta({ anyOf: [{ type: "string" }, { type: "array" }, { type: "null" }] }),
});
export type Message = z.infer<typeof Message>;

export const CompletionRequest = z.object({
  model: z.string().trim().toLowerCase(),
  messages: z.array(Message).min(1),
  stream: optional(z.boolean()),
  stream_options: optional(z.object({ include_usage: optional(z.boolean()) })),
  n: optional(z.literal(1, "must be 1; an agent gives one answer")),
  user: optional(z.string().max(1024)).describe("The message's sender_id."),
});
export type CompletionRequest = z.infer<typeof CompletionRequest>;

const CompletionUsage = Usage.extend({ prompt_tokens_details: z.object({ cached_tokens: z.number() }) });
export type CompletionUsage = z.infer<typeof CompletionUsage>;

export function completionUsage(usage: Usage): CompletionUsage {
  return { ...usage, prompt_tokens_details: { cached_tokens: usage.cached_tokens ?? 0 } };
}

export const Completion = z.object({
  id: z.string(),
  object: z.literal("chat.completion"),
  created: z.int(),
  model: z.string(),
  choices: z.array(
    z.object({
      index: z.int(),
      message: z.object({ role: z.literal("assistant"), content: z.string() }),
      finish_reason: z.enum(["stop", "length"]),
    }),
  ),
  usage: CompletionUsage,
});
export type Completion = z.infer<typeof Completion>;

export const Model = z.object({ id: z.string(), object: z.literal("model"), created: z.int(), owned_by: z.string() });
export type Model = z.infer<typeof Model>;

export function textOf({ content }: Message): string {
  return content.flatMap((part) => (part.type === "text" ? part.text : [])).join("\n");
}

export function imagesOf({ content }: Message): string[] {
  return content.flatMap((part) => (part.type === "image_url" ? part.image_url.url : []));
}
