// Typed answers: what the model is told, and whether what it wrote fits.
import type { ValidateFunction } from "ajv";
import { compilePattern, type Pattern } from "#core/config";
import { errorText, isObject, KrillError, parseJson, RecentMap, type ResponseFormat } from "#core/protocol";

export type Output = { data: unknown; text: string } | { error: string };

const validators = new RecentMap<string, Promise<ValidateFunction>>(256);

export function formatInstruction(format: ResponseFormat | undefined): string {
  if (!format || format.type === "text") return "";
  const lead = "# Answer Format\n\nUse tools as usual. Your final answer must be only JSON, with no other text";
  if (format.type === "json_object") return `${lead}: one object.`;
  const { description = "", schema } = format.json_schema;
  return `${lead}, that fits this JSON Schema. ${description}\n${JSON.stringify(schema)}`;
}

/** Throws if no answer could be checked against it. */
export async function checkFormat(format: ResponseFormat | undefined): Promise<void> {
  if (format?.type === "json_schema") await validatorOf(format.json_schema.schema);
}

export async function readOutput(format: ResponseFormat, content: string): Promise<Output> {
  const whole = content.trim();
  const fenced = /^```[a-z]*\s*\n(.*)\n\s*```$/is.exec(whole)?.[1]?.trim();
  const text = fenced ?? whole;
  const data = parseJson(text);
  if (data === undefined) return { error: "it is not JSON" };
  if (format.type !== "json_schema") return isObject(data) ? { data, text } : { error: "it is not a JSON object" };
  const validate = await validatorOf(format.json_schema.schema);
  if (validate(data)) return { data, text };
  const faults = (validate.errors ?? []).slice(0, 10).map(({ instancePath, message, params }) => {
    const detail = params.additionalProperty ?? params.allowedValues;
    return `${instancePath || "the value"} ${message}${detail === undefined ? "" : `: ${JSON.stringify(detail)}`}`;
  });
  return { error: faults.join("; ").slice(0, 2000) };
}

function validatorOf(schema: Record<string, unknown>): Promise<ValidateFunction> {
  const key = JSON.stringify(schema);
  const validator = validators.get(key) ?? compile(schema);
  validators.set(key, validator);
  return validator;
}

/** A caller's pattern must not stall the worker, so one that cannot run in linear time is not checked. */
function linearPattern(source: string): Pattern {
  const pattern = ((): Pattern => {
    try {
      return compilePattern(source);
    } catch {
      return { test: () => true };
    }
  })();
  return Object.assign(pattern, { toString: () => source }); // ajv tells patterns apart by this.
}

/** A schema that names no draft, or the wrong one, is tried by the other too: tuples differ between them. */
async function compile({ $schema, ...schema }: Record<string, unknown>): Promise<ValidateFunction> {
  const [{ Ajv }, { Ajv2020 }] = await Promise.all([import("ajv"), import("ajv/dist/2020.js")]);
  const regExp = Object.assign(linearPattern.bind(null), { code: "linearPattern" });
  const lenient = { strict: false, validateFormats: false, multipleOfPrecision: 6, logger: false } as const;
  let cause: unknown;
  for (const Draft of /draft-0[467]/.test(String($schema)) ? [Ajv, Ajv2020] : [Ajv2020, Ajv]) {
    try {
      const ajv = new Draft({ ...lenient, allErrors: true, ownProperties: true, code: { regExp } });
      return ajv.compile({ ...schema, $async: false });
    } catch (error) {
      cause ??= error;
    }
  }
  const message = `response_format: its schema is not valid JSON Schema: ${errorText(cause)}`;
  throw new KrillError("invalid_message", message, { field: "response_format" });
}
