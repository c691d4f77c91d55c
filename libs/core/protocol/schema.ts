// Rewrites any JSON Schema in the small part of the language that every reader knows. The result may allow more than
// the original, never less: arguments are still checked against the original.
import { isObject } from "./json.ts";

/** It has no references, no `allOf` or `oneOf`, one type, and `nullable` where null is allowed too. */
export interface Schema {
  type?: string;
  nullable?: boolean;
  description?: string;
  enum?: unknown[];
  anyOf?: Schema[];
  items?: Schema;
  properties?: Record<string, Schema>;
  required?: string[];
  additionalProperties?: Schema | boolean;
  [keyword: string]: unknown;
}

const TYPES = ["string", "number", "integer", "boolean", "array", "object", "null"];
const KEPT = {
  string: ["title", "description", "format", "pattern"],
  number: "minimum maximum exclusiveMinimum exclusiveMaximum multipleOf minLength maxLength minItems maxItems".split(
    " ",
  ),
};
/** References can make a small schema unfold without end. What lies beyond these is left open. */
const MAX_DEPTH = 24;
const MAX_REFERENCES = 200;

const cache = new WeakMap<object, Schema>();

/** A tool's parameters as one object, whose `properties` hold those of all its branches. */
export function plainSchema(root: object): Schema {
  const known = cache.get(root);
  if (known) return known;
  let references = 0;

  function plain(node: unknown, trail: unknown[]): Schema {
    if (!isObject(node) || trail.length > MAX_DEPTH) return {};
    if (trail.includes(node)) return node.type === "object" ? { type: "object" } : {};
    const inner = (child: unknown): Schema => plain(child, [...trail, node]);
    const target = typeof node.$ref === "string" && references++ < MAX_REFERENCES ? lookUp(root, node.$ref) : undefined;
    const parts = [...(target ? [target] : []), ...listOf(node.allOf)].map(inner);
    const conditional = [node.then, node.else, ...Object.values(Object(node.dependentSchemas))].filter(isObject);
    const optional = conditional.map((part) => ({ properties: inner(part).properties ?? {} }));
    const own = [...parts, ...optional].reduce(intersect, ownKeywords(node, inner));
    const types = listOf(node.type).filter((type) => TYPES.includes(type as string));
    const branches = [...listOf(node.anyOf), ...listOf(node.oneOf)].map(inner);
    return unite(
      own,
      branches.length > 0 || types.length < 2 ? branches : types.map((type) => ({ type: type as string })),
    );
  }

  const whole = plain(root, []);
  const { anyOf: _, enum: __, nullable: ___, ...object } = whole.anyOf ? mergeBranches(whole, whole.anyOf) : whole;
  const result = { ...object, type: "object", properties: object.properties ?? {} };
  cache.set(root, result);
  return result;
}

const listOf = (value: unknown): unknown[] => (value === undefined ? [] : [value].flat());

function ownKeywords(node: Record<string, unknown>, inner: (child: unknown) => Schema): Schema {
  const schema: Schema = {};
  for (const [type, keywords] of Object.entries(KEPT)) {
    for (const keyword of keywords) if (typeof node[keyword] === type) schema[keyword] = node[keyword];
  }
  if (node.default !== undefined) schema.default = node.default;
  const choices = "const" in node ? [node.const] : Array.isArray(node.enum) ? node.enum : [];
  if (choices.some((choice) => choice !== null)) schema.enum = choices.filter((choice) => choice !== null);
  if (node.nullable === true || choices.includes(null)) schema.nullable = true;

  if (isObject(node.properties)) {
    const allowed = Object.entries(node.properties).filter(([, property]) => property !== false);
    schema.properties = Object.fromEntries(allowed.map(([name, property]) => [name, inner(property)]));
  }
  if (Array.isArray(node.required))
    schema.required = [...new Set(node.required.filter((name) => typeof name === "string"))];
  const others = node.patternProperties ? true : node.additionalProperties;
  if (others !== undefined) schema.additionalProperties = isObject(others) ? inner(others) : others !== false;
  const items = [...listOf(node.prefixItems), ...listOf(node.items)].filter(isObject).map(inner);
  if (items.length > 0) schema.items = unite({}, items);

  const [type, second] = listOf(node.type).filter((name) => TYPES.includes(name as string));
  const implied = schema.properties
    ? "object"
    : schema.items
      ? "array"
      : schema.enum?.every((choice) => typeof choice === "string") && "string";
  const single = second ? undefined : ((type as string | undefined) ?? (implied || undefined));
  return single ? { type: single, ...schema } : schema;
}

/** What both say. Where they differ, the first counts. */
function intersect(first: Schema, second: Schema): Schema {
  const merged = { ...second, ...first };
  if (first.required && second.required) merged.required = [...new Set([...first.required, ...second.required])];
  if (!first.properties || !second.properties) return merged;
  const properties = new Map(Object.entries(first.properties));
  for (const [name, property] of Object.entries(second.properties))
    properties.set(name, intersect(properties.get(name) ?? {}, property));
  return { ...merged, properties: Object.fromEntries(properties) };
}

/** What `common` says, and one of `branches`. */
function unite(common: Schema, given: Schema[]): Schema {
  const all = given.flatMap((branch) => branch.anyOf ?? [branch]);
  const distinct = [...new Map<string, Schema>(all.map((branch) => [JSON.stringify(branch), branch])).values()];
  const branches = distinct.filter(({ type }) => type !== "null");
  const nullable =
    branches.length < distinct.length || given.some((branch) => branch.nullable) ? { nullable: true } : {};
  if (branches.length < 2) return { ...intersect(common, branches[0] ?? {}), ...nullable };
  const { description, title, default: initial, ...shared } = common;
  const about = Object.entries({ description, title, default: initial }).filter(([, value]) => value !== undefined);
  return { ...Object.fromEntries(about), ...nullable, anyOf: branches.map((branch) => intersect(branch, shared)) };
}

/** No provider takes branches at the top, so their rule goes into the description. */
function mergeBranches(whole: Schema, branches: Schema[]): Schema {
  const names = [...new Set(branches.flatMap(({ properties = {} }) => Object.keys(properties)))];
  const inBranches = (name: string): Schema[] =>
    branches
      .map(({ properties = {} }) => new Map(Object.entries(properties)).get(name))
      .filter((one) => one !== undefined);
  const required = names.filter((name) => branches.every((branch) => branch.required?.includes(name)));
  const rule = branches.map((branch) => branch.required?.join(" and ") || "nothing").join("; or ");
  return {
    description: `${whole.description ?? ""} Give ${rule}.`.trim(),
    properties: Object.fromEntries(names.map((name) => [name, unite({}, inBranches(name))])),
    ...(required.length > 0 && { required }),
  };
}

/** Only references within the schema are followed. */
function lookUp(root: object, reference: string): unknown {
  if (!/^#(\/|$)/.test(reference)) return undefined;
  const keys = reference
    .split("/")
    .slice(1)
    .map((key) =>
      key
        .replace(/%[0-7][\da-f]/gi, decodeURIComponent)
        .replaceAll("~1", "/")
        .replaceAll("~0", "~"),
    );
  return keys.reduce<unknown>((node, key) => (Object.hasOwn(Object(node), key) ? Object(node)[key] : undefined), root);
}

/** A name for a parameter that every provider accepts, and that none of its `siblings` has. */
export function portableKey(name: string, siblings: string[]): string {
  return /^[\w.-]{1,64}$/.test(name) ? name : `${name.replace(/[^\w.-]/g, "_").slice(0, 56)}_${siblings.indexOf(name)}`;
}
