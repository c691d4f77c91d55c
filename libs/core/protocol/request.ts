// What an application may ask of one turn, besides its message.
import { z } from "zod";
import { optional } from "./chat.ts";

const JsonSchema = z.record(z.string(), z.unknown());
const name = z.string().regex(/^[\w-]{1,64}$/, "must be 1 to 64 letters, digits, _ or -");

export const ResponseFormat = z.discriminatedUnion("type", [
  z.object({ type: z.literal("text") }),
  z.object({ type: z.literal("json_object") }),
  z.object({
    type: z.literal("json_schema"),
    json_schema: z.object({
      name: optional(name),
      description: optional(z.string()),
      schema: JsonSchema,
      strict: optional(z.boolean()),
    }),
  }),
]);
export type ResponseFormat = z.infer<typeof ResponseFormat>;

export const CallerTool = z.object({ name, description: optional(z.string()), parameters: optional(JsonSchema) });
export type CallerTool = z.infer<typeof CallerTool>;

export const TurnRequest = z.object({
  instructions: optional(z.string()).describe("Added to the system prompt for this turn only."),
  context: optional(z.unknown()).describe("For this turn's tools and hooks. The model never sees it."),
  response_format: optional(ResponseFormat).describe("As in OpenAI's chat API. The reply has the value in `data`."),
  tools: optional(
    z
      .array(CallerTool)
      .max(100)
      .refine((tools) => new Set(tools.map(({ name }) => name)).size === tools.length, "must have different names"),
  ).describe("The caller's own. A call goes out as a `tool_call`, and `tool_result` answers it."),
});
export type TurnRequest = z.infer<typeof TurnRequest>;

/** Without the fields that ask for nothing, so that two requests with one meaning are equal. */
export function requestOf({ instructions, context, response_format, tools }: TurnRequest): TurnRequest | undefined {
  const request = {
    ...(instructions?.trim() && { instructions: instructions.trim() }),
    ...(context !== undefined && { context }),
    ...(response_format && response_format.type !== "text" && { response_format }),
    ...(tools?.length && { tools }),
  };
  return Object.keys(request).length > 0 ? JSON.parse(JSON.stringify(request)) : undefined;
}
