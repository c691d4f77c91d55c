// Lets a caller give zod schemas and functions where the wire has JSON Schema.
import { z } from "zod";
import { type CallerTool, errorText, type ResponseFormat, type ToolCallRequest } from "#core/protocol";

export interface ClientTool<Arguments = never> {
  name: string;
  description?: string;
  /** A zod object, or JSON Schema. */
  parameters?: z.ZodType<Arguments> | Record<string, unknown>;
  /** Anything but a string goes to the model as JSON, and a thrown error as an error. Without it, call `toolResult`. */
  run?(args: Arguments, call: ToolCallRequest): unknown;
}

/** Gives `run` the type of `parameters`. */
export function tool<Arguments>(definition: ClientTool<Arguments>): ClientTool<Arguments> {
  return definition;
}

export interface Typed<Data> {
  response_format?: z.ZodType<Data> | ResponseFormat;
  // biome-ignore lint/suspicious/noExplicitAny: each tool of a list has arguments of its own.
  tools?: ClientTool<any>[];
}

export function isZod(value: unknown): value is z.ZodType {
  return "_zod" in Object(value);
}

function jsonSchema(schema: z.ZodType): Record<string, unknown> {
  const { $schema: _, ...json } = z.toJSONSchema(schema, { io: "input" });
  return json;
}

export function onTheWire({ response_format: format, tools }: Typed<unknown>): {
  response_format?: ResponseFormat;
  tools?: CallerTool[];
} {
  return {
    response_format: isZod(format) ? { type: "json_schema", json_schema: { schema: jsonSchema(format) } } : format,
    tools: tools?.map(({ name, description, parameters }) => ({
      name,
      description,
      parameters: isZod(parameters) ? jsonSchema(parameters) : (parameters as CallerTool["parameters"]),
    })),
  };
}

export async function runTool(
  { parameters, run }: ClientTool<unknown>,
  call: ToolCallRequest,
): Promise<{ content: string; is_error?: boolean }> {
  try {
    const result = await run?.(isZod(parameters) ? await parameters.parseAsync(call.arguments) : call.arguments, call);
    return { content: typeof result === "string" ? result : (JSON.stringify(result) ?? "") };
  } catch (error) {
    return { content: errorText(error), is_error: true };
  }
}
