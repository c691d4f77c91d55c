// As much of OpenAI's chat format as Krill reads and writes.
import { z } from "zod";
import { CallerTool, optional, ResponseFormat, ToolCall, type TurnRequest, Usage } from "#core/protocol";
import { ModelName } from "./openai-models.ts";
import type { Line } from "./openai-thread.ts";

export const DataUrl = z.string().regex(/^data:/i, "must be a data URL; Krill fetches no file for you");
export const ToolChoice = optional(
  z.enum(["auto", "none"], "must be auto or none; an agent cannot be made to call a tool"),
);

export function refused(remedy: string): ReturnType<typeof optional<z.ZodNever>> {
  return optional(z.never(`is not served; ${remedy}`));
}

export const InlineFile = z.object({ file_data: DataUrl, filename: optional(z.string()) });

/** A data URL that carries the file's name. */
export function namedUrl({ file_data, filename }: z.infer<typeof InlineFile>): string {
  const name = filename?.replace(/[;,]/g, "_").slice(-100);
  return name ? file_data.replace(/;base64,/i, () => `;name=${name};base64,`) : file_data;
}

const Part = z.discriminatedUnion("type", [
  z.object({ type: z.literal("text"), text: z.string() }),
  z.object({ type: z.literal("file"), file: InlineFile }),
  z.object({ type: z.literal("refusal"), refusal: z.string() }),
  z.object({
    type: z.literal("image_url"),
    image_url: z.object({ url: DataUrl }),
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
  tool_calls: optional(z.array(ToolCall)).catch(undefined),
  tool_call_id: optional(z.string()),
});
type Message = z.infer<typeof Message>;

export const CompletionRequest = z.object({
  model: ModelName,
  messages: z.array(Message).min(1),
  stream: optional(z.boolean()),
  stream_options: optional(z.object({ include_usage: optional(z.boolean()) })),
  n: optional(z.literal(1, "must be 1; an agent gives one answer")),
  user: optional(z.string().max(1024)).describe("The message's sender_id."),
});
export type CompletionRequest = z.infer<typeof CompletionRequest>;

/** Read apart, since `krill.ignore_v1_options` lets any value of these pass. */
export const CompletionOptions = z.object({
  tools: optional(z.array(z.object({ type: z.literal("function"), function: CallerTool }))),
  tool_choice: ToolChoice,
  response_format: optional(ResponseFormat),
  functions: refused("use tools"),
  audio: refused("an agent answers in text"),
  logprobs: optional(z.literal(false, "is not served")),
});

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
      message: z.object({
        role: z.literal("assistant"),
        content: z.string().nullable(),
        tool_calls: z.array(ToolCall).optional(),
      }),
      finish_reason: z.enum(["stop", "length", "tool_calls"]),
    }),
  ),
  usage: CompletionUsage,
});
export type Completion = z.infer<typeof Completion>;

function textOf({ content }: Message): string {
  return content.flatMap((part) => (part.type === "text" ? part.text : [])).join("\n");
}

export function linesOf({ messages }: CompletionRequest): Line[] {
  return messages.flatMap((message) => {
    const { role, content, tool_calls, tool_call_id: callId } = message;
    if (role !== "user" && role !== "assistant" && role !== "tool") return [];
    const media = content.flatMap((part) =>
      part.type === "image_url" ? part.image_url.url : part.type === "file" ? namedUrl(part.file) : [],
    );
    const calls = tool_calls?.map((call) => `${call.function.name}(${call.function.arguments})`).join("\n");
    return { role, text: textOf(message), media, callId, calls };
  });
}

export function requestFrom({ messages }: CompletionRequest, options: z.infer<typeof CompletionOptions>): TurnRequest {
  const system = messages.filter(({ role }) => role === "system" || role === "developer");
  return {
    instructions: system.map(textOf).join("\n\n"),
    response_format: options.response_format,
    tools: options.tool_choice === "none" ? [] : options.tools?.map((tool) => tool.function),
  };
}
