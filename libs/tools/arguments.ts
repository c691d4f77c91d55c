// Checks the part of JSON Schema that models get wrong and that needs no compiler: required, type, enum, unknown keys.

interface Schema {
  type?: string | string[];
  enum?: unknown[];
  items?: unknown;
  properties?: Record<string, unknown>;
  required?: string[];
  additionalProperties?: unknown;
}

/** The error result for a call whose arguments do not fit `parameters`, if they do not. */
export function checkArguments(name: string, parameters: object, args: unknown): string | undefined {
  const fault = faultIn(args, { ...parameters, type: "object" }, "");
  return fault && invalidArguments(name, fault);
}

export function invalidArguments(name: string, detail: string): string {
  return `invalid arguments for tool "${name}": ${detail}`;
}

/** Undoes two habits of models: `null` for an optional argument that they mean to leave out, and `"true"` for true. */
export function tidy(args: Record<string, unknown>, schema: Schema): Record<string, unknown> {
  const isSpelledOut = (key: string, value: unknown): boolean =>
    (value === "true" || value === "false") && propertyOf(schema, key).type === "boolean";
  return Object.fromEntries(
    Object.entries(args)
      .filter(([key, value]) => !isOmitted(key, value, schema))
      .map(([key, value]) => [key, isSpelledOut(key, value) ? value === "true" : value]),
  );
}

function isOmitted(key: string, value: unknown, schema: Schema): boolean {
  if (value !== null || listOf(schema.required).includes(key)) return false;
  return !JSON.stringify(propertyOf(schema, key)).includes('"null"');
}

/** A model may name an argument `constructor`, which every object inherits. */
function propertyOf({ properties }: Schema, key: string): Schema {
  return Object(properties && Object.hasOwn(properties, key) ? properties[key] : undefined);
}

function faultIn(value: unknown, schema: Schema, path: string): string | undefined {
  const at = path && `property "${path}": `;
  const types = namesIn([schema.type].flat());
  if (types.length > 0 && !types.some((type) => hasType(value, type))) {
    return `${at}expected ${types.join(" or ")}, got ${typeOf(value)}`;
  }
  const allowed = listOf(schema.enum).map((option) => JSON.stringify(option));
  if (allowed.length > 0 && !allowed.includes(JSON.stringify(value))) {
    return `${at}${JSON.stringify(value).slice(0, 100)} is not one of ${allowed.join(", ")}`;
  }
  if (Array.isArray(value)) {
    return value.map((item, index) => faultIn(item, Object(schema.items), `${path}[${index}]`)).find(Boolean);
  }
  return typeOf(value) === "object" ? faultInObject(value as Record<string, unknown>, schema, path) : undefined;
}

function faultInObject(object: Record<string, unknown>, schema: Schema, path: string): string | undefined {
  const { properties, additionalProperties } = schema;
  const pathOf = (key: string): string => (path ? `${path}.${key}` : key);
  const missing = namesIn(schema.required).find((key) => !Object.hasOwn(object, key));
  if (missing !== undefined) return `missing required property "${pathOf(missing)}"`;
  if (!properties) return undefined;

  for (const [key, value] of Object.entries(tidy(object, schema))) {
    const known = Object.hasOwn(properties, key);
    if (!known && !additionalProperties) return `unexpected property "${pathOf(key)}"`;
    const fault = faultIn(value, Object(known ? properties[key] : additionalProperties), pathOf(key));
    if (fault) return fault;
  }
  return undefined;
}

/** Schemas come from MCP servers too, and not all of those are well formed. */
function listOf<T>(value: T[] | undefined): T[] {
  return Array.isArray(value) ? value : [];
}

function namesIn(value: unknown[] | undefined): string[] {
  return listOf(value).filter((item) => typeof item === "string");
}

function hasType(value: unknown, type: string): boolean {
  return type === "integer" ? Number.isInteger(value) : typeOf(value) === type;
}

function typeOf(value: unknown): string {
  if (value === null) return "null";
  return Array.isArray(value) ? "array" : typeof value;
}
