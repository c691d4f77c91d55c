import { visit } from "jsonc-parser";
import type { z } from "zod";
import { decodeText, describeIssues, errorText, exceedsDepth, isObject, KrillError, keyPath } from "#core/protocol";

/** Parsed, a value takes far more memory than the three bytes that it may take to write. */
const MAX_VALUES = 500_000;

/**
 * If the text holds too many values to parse, returns its top level as far as that was read, without what is nested.
 * The work is bounded by the limit and by a scan of the text.
 */
function outlineIfCrowded(text: string): string | undefined {
  if (text.length < MAX_VALUES) return undefined;
  const marks = /["{}[\],]/g;
  const members: string[] = [];
  let [depth, values, start, nested] = [0, 0, 0, false];
  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    if (mark[0] === '"') marks.lastIndex = endOfString(text, marks.lastIndex);
    else if (mark[0] === "}" || mark[0] === "]") depth--;
    else if (++values > MAX_VALUES) return `{${members}}`;
    else if (mark[0] !== ",") nested = ++depth > 1;
    if (depth !== 1 || (mark[0] !== "," && mark[0] !== "{")) continue;
    if (mark[0] === "," && !nested) members.push(text.slice(start, mark.index));
    [start, nested] = [marks.lastIndex, false];
  }
  return undefined;
}

function endOfString(text: string, from: number): number {
  for (let quote = text.indexOf('"', from); quote >= 0; quote = text.indexOf('"', quote + 1)) {
    let before = quote - 1;
    while (text[before] === "\\") before--;
    if ((quote - before) % 2 === 1) return quote + 1;
  }
  return text.length;
}

/** Ids such as Discord's do not fit a double. This reads the top level's long integers again, digit for digit. */
function exactIntegers(text: string): Record<string, string> {
  const exact: Record<string, string> = {};
  visit(text, {
    onLiteralValue(value, offset, length, _line, _column, path) {
      const literal = isRounded(value) ? text.slice(offset, offset + length) : "";
      if (/^-?\d+$/.test(literal) && path().length === 1) exact[String(path()[0])] = literal;
    },
  });
  return exact;
}

function isRounded(value: unknown): boolean {
  return Number.isInteger(value) && !Number.isSafeInteger(value);
}

/** Reads a body that must be a JSON object, in UTF-8 or UTF-16. Faults are thrown under `code`. */
export function readObject(bytes: Uint8Array, maxDepth: number, code: string): Record<string, unknown> {
  let text: string;
  let outline: string | undefined;
  let value: unknown;
  try {
    text = decodeText(bytes, { fatal: true });
    outline = outlineIfCrowded(text);
    value = JSON.parse(outline ?? text);
  } catch (error) {
    throw new KrillError(code, `The body is not UTF-8 JSON: ${errorText(error)}. Send one JSON object.`);
  }
  if (!isObject(value)) {
    throw new KrillError(code, "The body must be a JSON object, in { }.");
  }
  if (outline)
    throw new TooDeep(code, value, `The body holds over ${MAX_VALUES} JSON values. Send the data as a file.`);
  if (exceedsDepth(value, maxDepth)) {
    throw new TooDeep(
      code,
      value,
      `The body nests deeper than ${maxDepth} levels. Flatten it, or raise krill.limits.json_depth.`,
    );
  }
  return Object.values(value).some(isRounded) ? { ...value, ...exactIntegers(text) } : value;
}

/** The top level is still readable, so the sender can be told. */
export class TooDeep extends KrillError {
  constructor(
    code: string,
    readonly fields: Record<string, unknown>,
    message: string,
  ) {
    super(code, message);
  }
}

export function parseFields<Schema extends z.ZodType>(schema: Schema, fields: unknown, code: string): z.output<Schema> {
  const result = schema.safeParse(fields);
  if (result.success) return result.data;
  const field = keyPath(result.error.issues[0]?.path ?? []) || undefined;
  throw new KrillError(code, describeIssues(result.error), { field });
}
