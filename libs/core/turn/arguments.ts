import { exceedsDepth, isObject, parseJson, type ToolCall } from "#core/protocol";

export type ParsedArguments = { ok: true; value: Record<string, unknown> } | { ok: false; error: string };

const MAX_NESTING = 1000;

function parseObject(text: string): Record<string, unknown> | undefined {
  const value = parseJson(text);
  if (typeof value === "string") return parseObject(value); // Some models encode the object twice.
  if (value === null) return {};
  return isObject(value) ? value : undefined;
}

/** Accepts the forms that can mean only one thing. Nothing is repaired: a guess would run as a side effect. */
export function parseArguments(call: ToolCall, { mayBeCutOff }: { mayBeCutOff: boolean }): ParsedArguments {
  const { name, arguments: raw } = call.function;
  const text = raw.trim().replace(/^```(?:json)?([\s\S]*)```$/, "$1");
  const value = text === "" && !mayBeCutOff ? {} : parseObject(text);
  if (value && !exceedsDepth(value, MAX_NESTING)) return { ok: true, value };
  const detail = mayBeCutOff
    ? "the reply was cut off at the output limit before they were complete, so the tool did not run. Call it again with less content."
    : "they are not a valid JSON object, so the tool did not run.";
  return { ok: false, error: `invalid arguments for tool "${name}": ${detail}` };
}
