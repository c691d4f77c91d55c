import { z } from "zod";
import { describeIssues, errorText, KrillError, mediaOwner, ToolResult, toolError } from "#core/protocol";
import { importUserModule } from "#infra/sandbox";
import type { MediaStore } from "#infra/storage";
import type { RunContext, ToolDeclaration } from "./api.ts";
import { invalidArguments } from "./arguments.ts";
import type { Tool, ToolOutcome } from "./tool.ts";

/** Long enough for a tool to wait out a SubTurn on its default limits. */
const DEFAULT_TIMEOUT_MS = 600_000;

const Declaration = z.object({
  name: z.string().regex(/^[\w-]{1,64}$/, "must be 1 to 64 letters, digits, _ or -"),
  description: z.string(),
  parameters: z.custom<z.ZodType>((value) => "_zod" in Object(value), "must be a zod 4 schema"),
  repeatable: z.boolean().optional(),
  timeoutMs: z.number().positive().optional(),
  run: z.custom<ToolDeclaration["run"]>((value) => typeof value === "function", "must be a function"),
});

export function toolFrom(declaration: ToolDeclaration, media: MediaStore): Tool {
  const { name, description, parameters, repeatable = false, timeoutMs = DEFAULT_TIMEOUT_MS } = declaration;
  return {
    name,
    description,
    parameters: jsonSchemaOf(parameters),
    repeatable,
    timeoutMs,
    async run(args, context) {
      const parsed = await parameters.safeParseAsync(args);
      if (!parsed.success) return toolError(invalidArguments(name, describeIssues(parsed.error)));
      const saveMedia: RunContext["saveMedia"] = async (file) =>
        (await media.put({ ...file, ...mediaOwner(context.context) })).ref;
      const returned = await declaration.run(parsed.data, { ...context, saveMedia });
      const later = typeof returned === "string" ? undefined : returned?.later?.then(resultFrom);
      // Marked as handled in case the check below throws; whoever receives it still sees the rejection.
      later?.catch(() => {});
      return later ? { ...resultFrom(returned), async: true, later } : resultFrom(returned);
    },
  };
}

/** A module in plain JavaScript can return anything. */
function resultFrom(returned: string | ToolOutcome): ToolResult {
  if (typeof returned === "string") return { for_llm: returned };
  const result = ToolResult.safeParse(returned);
  if (result.success && Object.keys(returned).some((key) => key in ToolResult.shape)) return result.data;
  throw new KrillError("invalid_tool_result", "The tool must return a string, or an object with the text in for_llm.");
}

function jsonSchemaOf(parameters: z.ZodType): Record<string, unknown> {
  const { $schema: _, ...schema } = z.toJSONSchema(parameters, {
    io: "input",
    // The limits of a safe integer tell a model nothing, and cost tokens in every request.
    override({ jsonSchema }) {
      if (jsonSchema.minimum === Number.MIN_SAFE_INTEGER) delete jsonSchema.minimum;
      if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum;
    },
  });
  if (schema.type !== "object") throw new Error("parameters must be a z.object");
  return schema;
}

/** The tools that a module of `krill.tool_modules` exports by default. */
export async function loadToolModule(path: string, media: MediaStore): Promise<Tool[]> {
  const exported: unknown = Object(await importUserModule(path)).default;
  try {
    return [exported].flat().map((item) => {
      Declaration.parse(item);
      return toolFrom(item as ToolDeclaration, media);
    });
  } catch (error) {
    const fault = error instanceof z.ZodError ? describeIssues(error) : errorText(error);
    const remedy = "Its default export must be a tool made with defineTool, or a list of them.";
    throw new KrillError("invalid_module", `${path} does not define a tool (${fault}). ${remedy}`);
  }
}
