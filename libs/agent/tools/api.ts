import type { z } from "zod";
import type { ToolContext, ToolOutcome } from "./tool.ts";

export interface RunContext extends ToolContext {
  /** Stores a file and returns the `media://` reference to put in a result's `media`. */
  saveMedia(file: { bytes: Uint8Array; filename?: string; contentType?: string }): Promise<string>;
}

export interface ToolDeclaration<Parameters extends z.ZodType = z.ZodType> {
  /** Up to 64 letters, digits, `_` and `-`. */
  name: string;
  description: string;
  /** A `z.object`. The model sees it as JSON Schema, with its `.describe()` texts. */
  parameters: Parameters;
  /** True if running it twice does no harm. After a crash it is then run again, not reported as "outcome unknown". */
  repeatable?: boolean;
  /** Default: ten minutes. */
  timeoutMs?: number;
  /** A string is the text for the model. A thrown error becomes an error result. */
  run(args: z.output<Parameters>, context: RunContext): string | ToolOutcome | Promise<string | ToolOutcome>;
}

/** Declares a tool, and gives `run` the types of `parameters`. The built-in tools are declared the same way. */
export function defineTool<Parameters extends z.ZodType>(
  tool: ToolDeclaration<Parameters>,
): ToolDeclaration<Parameters> {
  return tool;
}
