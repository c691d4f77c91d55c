// Checks a call's arguments against its JSON Schema. ajv does the checking; this file adds what models need around it.
import type { ErrorObject, ValidateFunction } from "ajv";
import { isObject, keyPath } from "#core/protocol";

const validators = new WeakMap<object, Promise<ValidateFunction>>();

/** The error result for a call whose arguments do not fit `parameters`, if they do not. */
export async function checkArguments(name: string, parameters: object, args: unknown): Promise<string | undefined> {
  const compiled = validators.get(parameters) ?? compile(parameters);
  validators.set(parameters, compiled);
  try {
    const validate = await compiled;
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

/** Undoes two habits of models: `null` for an optional argument that they mean to leave out, and `"true"` for true. */
export function tidy(value: unknown, schema: unknown): unknown {
  const { type, items, properties, required } = Object(schema);
  if (type === "boolean" && (value === "true" || value === "false")) return value === "true";
  if (Array.isArray(value)) return value.map((item) => tidy(item, items));
  if (!isObject(value) || !isObject(properties)) return value;

  const entries = Object.entries(value).flatMap(([key, inner]) => {
    // A model may name an argument `constructor`, which every object inherits.
    const property = Object.hasOwn(properties, key) ? properties[key] : {};
    const omitted = inner === null && ![required].flat().includes(key) && !JSON.stringify(property).includes('"null"');
    return omitted ? [] : [[key, tidy(inner, property)]];
  });
  return Object.fromEntries(entries);
}

async function compile(parameters: object): Promise<ValidateFunction> {
  const { Ajv2020 } = await import("ajv/dist/2020.js");
  const options = { strict: false, meta: false, validateSchema: false, validateFormats: false } as const;
  // A pattern is left to the tool: on a model's text it could run for minutes, and stall every turn in this process.
  const ajv = new Ajv2020({ ...options, ownProperties: true, verbose: true, logger: false }).removeKeyword("pattern");
  return ajv.compile({ ...Object(closed(parameters)), type: "object", $async: false });
}

/** A name that the schema does not list is a model's mistake, unless the schema says that it takes others. */
function closed(schema: unknown): unknown {
  if (!isObject(schema)) return schema;
  const { properties, items } = schema;
  if (!isObject(properties)) return items ? { ...schema, items: closed(items) } : schema;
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
