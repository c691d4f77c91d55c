// Checks a call's arguments against its JSON Schema. ajv does the checking; this file adds what models need around it.
import type { ErrorObject, ValidateFunction } from "ajv";
import { isObject, keyPath, parseJson, plainSchema, portableKey, remembered, type Schema } from "#core/protocol";

const validatorOf = remembered(compile);

/** The error result for a call whose arguments do not fit `parameters`, if they do not. */
export async function checkArguments(name: string, parameters: object, args: unknown): Promise<string | undefined> {
  try {
    const validate = await validatorOf(parameters);
    // The last error sums up an `anyOf`; those before it are about single branches.
    const error = validate(tidy(args, parameters)) ? undefined : validate.errors?.at(-1);
    return error && invalidArguments(name, describe(error));
  } catch {
    return undefined; // The schema is not valid. Some MCP servers publish such schemas, and judge the call themselves.
  }
}

export function invalidArguments(name: string, detail: string): string {
  return `invalid arguments for tool "${name}": ${detail}`;
}

/**
 * Undoes the habits of models that have one meaning: `null` or "" for an optional argument that they mean to leave out,
 * a number, a boolean, a list or an object in quotes, a number for a string, and a choice in the wrong case.
 */
export function tidy(value: unknown, parameters: object): unknown {
  return tidyValue(value, plainSchema(parameters));
}

function tidyValue(given: unknown, schema: Schema = {}): unknown {
  const options = optionsOf(schema);
  const value = options.some((option) => fits(given, option))
    ? given
    : (readings(given, options).find((reading) => options.some((option) => fits(reading, option))) ?? given);
  const [only, other] = options.filter((option) => fits(value, option));
  if (!only || other) return value;
  if (Array.isArray(value)) return value.map((item) => tidyValue(item, only.items));
  const { properties, required = [] } = only;
  if (!isObject(value) || !properties) return value;

  const names = Object.keys(properties);
  const entries = Object.entries(value).flatMap(([sent, inner]) => {
    const key = names.includes(sent) ? sent : (names.find((name) => portableKey(name, names) === sent) ?? sent);
    // A model may name an argument `constructor`, which every object inherits.
    const property = Object.hasOwn(properties, key) ? properties[key] : undefined;
    const blank =
      inner === null
        ? !property?.nullable
        : inner === "" && !optionsOf(property ?? {}).some((option) => fits("", option));
    return blank && !required.includes(key) ? [] : [[key, tidyValue(inner, property)]];
  });
  return Object.fromEntries(entries);
}

const optionsOf = (schema: Schema): Schema[] => schema.anyOf?.flatMap(optionsOf) ?? [schema];

function fits(value: unknown, { type, enum: choices }: Schema): boolean {
  if (choices) return choices.includes(value);
  if (type === "integer") return Number.isInteger(value);
  return !type || type === (Array.isArray(value) ? "array" : value === null ? "null" : typeof value);
}

/** What else the model may have meant by a value. */
function readings(value: unknown, options: Schema[]): unknown[] {
  // A fraction or a long id may have lost digits when it was parsed.
  if (Number.isSafeInteger(value)) return [String(value)];
  if (typeof value !== "string") return [];
  const word = value.trim().toLowerCase();
  const choices = options
    .flatMap((option) => option.enum ?? [])
    .filter((choice) => String(choice).toLowerCase() === word);
  const parsed = parseJson(/^(true|false)$/.test(word) ? word : value);
  const exact = typeof parsed !== "number" || Math.abs(parsed) <= Number.MAX_SAFE_INTEGER;
  return [
    ...(choices.length === 1 ? choices : []),
    ...(exact && typeof parsed !== "string" ? [parsed ?? undefined] : []),
  ];
}

async function compile(parameters: object): Promise<ValidateFunction> {
  const { Ajv2020 } = await import("ajv/dist/2020.js");
  const options = { strict: false, meta: false, validateSchema: false, validateFormats: false } as const;
  // A pattern is left to the tool: on a model's text it could run for minutes, and stall every turn in this process.
  const ajv = new Ajv2020({
    ...options,
    multipleOfPrecision: 6,
    ownProperties: true,
    verbose: true,
    logger: false,
  }).removeKeyword("pattern");
  return ajv.compile({ ...Object(closed(parameters)), type: "object", $async: false });
}

/** A name that the schema does not list is a model's mistake, unless the schema says that it takes others. */
function closed(schema: unknown): unknown {
  if (!isObject(schema)) return schema;
  const { properties, items } = schema;
  if (!isObject(properties)) return items ? { ...schema, items: closed(items) } : schema;
  // These bring in names that `properties` does not list.
  if (["oneOf", "anyOf", "allOf", "$ref", "if", "dependentSchemas", "dependencies"].some((key) => key in schema))
    return schema;
  const entries = Object.entries(properties).map(([key, property]) => [key, closed(property)]);
  return { additionalProperties: false, ...schema, properties: Object.fromEntries(entries) };
}

function describe({ keyword, params, instancePath, data, message }: ErrorObject): string {
  const [, ...path] = instancePath.split("/").map((key) => (/^\d+$/.test(key) ? Number(key) : key));
  if (keyword === "required") return `missing required property "${keyPath([...path, params.missingProperty])}"`;
  if (keyword === "additionalProperties")
    return `unexpected property "${keyPath([...path, params.additionalProperty])}"`;

  const at = path.length > 0 ? `property "${keyPath(path)}": ` : "";
  const actual = data === null ? "null" : Array.isArray(data) ? "array" : typeof data;
  if (keyword === "type") return `${at}expected ${[params.type].flat().join(" or ")}, got ${actual}`;
  if (keyword !== "enum") return `${at}${message}`;
  const allowed = params.allowedValues.map((value: unknown) => JSON.stringify(value));
  return `${at}${JSON.stringify(data).slice(0, 100)} is not one of ${allowed.join(", ")}`;
}
