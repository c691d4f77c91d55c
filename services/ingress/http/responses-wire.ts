// As much of the Open Responses format as Krill reads.
import { z } from "zod";
import { CallerTool, isObject, optional, type TurnRequest } from "#core/protocol";
import { ModelName } from "./openai-models.ts";
import type { Line } from "./openai-thread.ts";
import { DataUrl, InlineFile, namedUrl, refused, ToolChoice } from "./openai-wire.ts";

const Part = z.discriminatedUnion("type", [
  z.object({ type: z.enum(["input_text", "output_text", "text"]), text: z.string() }),
  z.object({ type: z.literal("refusal"), refusal: z.string() }),
  z.object({ type: z.literal("input_image"), image_url: DataUrl }),
  InlineFile.extend({ type: z.literal("input_file") }),
]);

const Content = z
  .preprocess(
    (content) => (typeof content === "string" ? [{ type: "input_text", text: content }] : content),
    z.array(Part),
  )
  .meta({ anyOf: [{ type: "string" }, { type: "array" }] });

const Item = z.preprocess(
  (item) => (isObject(item) ? { ...item, type: item.type ?? (item.role ? "message" : "item_reference") } : item),
  z.discriminatedUnion("type", [
    z.object({
      type: z.literal("message"),
      role: z.enum(["system", "developer", "user", "assistant"]),
      content: Content,
    }),
    z.object({ type: z.literal("function_call"), name: z.string(), arguments: z.string() }),
    z.object({ type: z.literal("function_call_output"), call_id: z.string(), output: Content }),
    z.object({ type: z.literal("item_reference"), id: z.string() }),
    z.object({ type: z.literal("reasoning") }),
  ]),
);

const Format = z.discriminatedUnion("type", [
  z.object({ type: z.enum(["text", "json_object"]) }),
  z.object({
    type: z.literal("json_schema"),
    name: optional(CallerTool.shape.name),
    description: optional(z.string()),
    schema: z.record(z.string(), z.unknown()),
    strict: optional(z.boolean()),
  }),
]);

export const ResponseRequest = z.object({
  model: ModelName,
  input: z
    .preprocess(
      (input) => (typeof input === "string" ? [{ role: "user", content: input }] : input),
      z.array(Item).min(1),
    )
    .meta({ anyOf: [{ type: "string" }, { type: "array" }] }),
  instructions: optional(z.string()),
  previous_response_id: optional(z.string().max(200)),
  tools: optional(
    z.array(CallerTool.extend({ type: z.literal("function", "must be function; the agent has its own other tools") })),
  ),
  tool_choice: ToolChoice,
  text: optional(z.object({ format: optional(Format) })),
  stream: optional(z.boolean()),
  user: optional(z.string().max(1024)).describe("The message's sender_id."),
  metadata: optional(z.record(z.string(), z.unknown())),
  background: optional(z.literal(false, "must be false; publish a message to work in the background")),
  conversation: refused("use previous_response_id"),
  prompt: refused("give instructions"),
  top_logprobs: optional(z.literal(0, "is not served")),
});
export type ResponseRequest = z.infer<typeof ResponseRequest>;

function read(parts: z.infer<typeof Content>): Pick<Line, "text" | "media"> {
  return {
    text: parts.flatMap((part) => ("text" in part ? part.text : [])).join("\n"),
    media: parts.flatMap((part) => ("image_url" in part ? part.image_url : "file_data" in part ? namedUrl(part) : [])),
  };
}

export function linesOf({ input }: ResponseRequest): Line[] {
  const silent = { role: "assistant" as const, text: "", media: [] };
  return input.flatMap((item): Line | Line[] => {
    if (item.type === "item_reference") return silent;
    if (item.type === "function_call") return { ...silent, calls: `${item.name}(${item.arguments})` };
    if (item.type === "function_call_output") return { role: "tool", callId: item.call_id, ...read(item.output) };
    if (item.type !== "message" || item.role === "system" || item.role === "developer") return [];
    return { role: item.role, ...read(item.content) };
  });
}

/** An item's id ends in its response's, so a reference to the last answer says which response this one follows. */
export function previousOf({ previous_response_id, input }: ResponseRequest): string | undefined {
  const last = input.findLast((item) =>
    item.type === "message" ? item.role === "assistant" : item.type === "item_reference",
  );
  return previous_response_id || (last?.type === "item_reference" ? last.id.replace(/^[a-z]+_/, "resp_") : undefined);
}

export function requestFrom({ input, instructions, tools, tool_choice, text }: ResponseRequest): TurnRequest {
  const system = input.flatMap((item) =>
    item.type === "message" && (item.role === "system" || item.role === "developer") ? read(item.content).text : [],
  );
  const { type = "text", ...json_schema } = text?.format ?? {};
  return {
    instructions: [instructions, ...system].filter(Boolean).join("\n\n"),
    response_format: type === "json_schema" ? { type, json_schema: { schema: {}, ...json_schema } } : { type },
    tools: tool_choice === "none" ? [] : tools?.map(({ type: _, ...tool }) => tool),
  };
}
