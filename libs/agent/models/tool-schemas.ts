// Puts tools in the form that a model's provider accepts. One schema that it refuses would fail every turn.
import { plainSchema, portableKey, remembered, type Schema, type ToolDefinition } from "#core/protocol";

type Model = { provider: string; model: string };

const isGemini = ({ provider, model }: Model): boolean => provider === "gemini" || /gemini/i.test(model);
const isClaude = ({ provider, model }: Model): boolean => provider.startsWith("anthropic") || /claude/i.test(model);

/** How many tools a request may hold. OpenAI's limit is the one that compatible servers have copied. */
export function toolLimit(model: Model | undefined): number {
  if (model && isClaude(model)) return Number.POSITIVE_INFINITY;
  return model && isGemini(model) ? 512 : 128;
}

const fitting = (fit: (given: Schema) => Schema): ((tool: ToolDefinition) => ToolDefinition) =>
  remembered((tool) => ({
    ...tool,
    function: { ...tool.function, parameters: fit(plainSchema(tool.function.parameters)) },
  }));

const FITTED = {
  gemini: fitting((given) => forGemini(withPortableKeys(given), true)),
  claude: fitting((given) => standard(withPortableKeys(given))),
  other: fitting(standard),
};

export function fitTools(tools: ToolDefinition[], model: Model): ToolDefinition[] {
  return tools.map(FITTED[isGemini(model) ? "gemini" : isClaude(model) ? "claude" : "other"]);
}

function mapChildren(schema: Schema, map: (child: Schema) => Schema): Schema {
  const { properties, items, anyOf, additionalProperties: others } = schema;
  return {
    ...schema,
    ...(properties && {
      properties: Object.fromEntries(Object.entries(properties).map(([name, one]) => [name, map(one)])),
    }),
    ...(schema.type === "array" && { items: map(items ?? {}) }),
    ...(anyOf && { anyOf: anyOf.map(map) }),
    ...(typeof others === "object" && { additionalProperties: map(others) }),
  };
}

function standard(schema: Schema): Schema {
  const { nullable, ...rest } = mapChildren(schema, standard);
  // Providers compile a pattern, each in its own dialect, and refuse look-arounds and Unicode classes.
  if (/\(\?[=!<]|\\[pPk1-9]/.test(String(rest.pattern))) delete rest.pattern;
  if (!nullable || !(rest.type || rest.anyOf)) return rest;
  const { description, anyOf, ...one } = rest;
  return { ...(description && { description }), anyOf: [...(anyOf ?? [one]), { type: "null" }] };
}

const GEMINI_KEYWORDS =
  "type nullable description enum properties required items anyOf minimum maximum minItems maxItems minLength maxLength".split(
    " ",
  );

/** Gemini takes a subset of OpenAPI. What it cannot express is asked for as text, which is read back as JSON. */
function forGemini(given: Schema, isRoot = false): Schema {
  const schema = mapChildren(given, (child) => forGemini(child));
  const { type, enum: choices, properties = {}, required = [] } = schema;
  const noting = (note: string): string => `${schema.description ?? ""} ${note}`.trim();
  if (type === "object" && !isRoot && Object.keys(properties).length === 0)
    return { type: "string", description: noting("A JSON object.") };
  if (schema.anyOf)
    return {
      anyOf: schema.anyOf.map((branch) => ({ ...branch, description: branch.description ?? schema.description })),
    };

  const kept: Schema = Object.fromEntries(
    Object.entries(schema).filter(([keyword]) => GEMINI_KEYWORDS.includes(keyword)),
  );
  kept.type ??= typeof choices?.[0] === "number" ? "number" : "string";
  if (schema.required) kept.required = required.filter((name) => Object.hasOwn(properties, name));
  if (!choices || choices.every((choice) => typeof choice === "string" && choice !== "")) return kept;
  const { enum: _, ...open } = kept;
  return { ...open, description: noting(`One of ${JSON.stringify(choices)}.`) };
}

/** Arguments get their own names back when they are checked. */
function withPortableKeys(schema: Schema): Schema {
  const { properties = {}, required } = schema;
  const names = Object.keys(properties);
  return {
    ...schema,
    properties: Object.fromEntries(
      Object.entries(properties).map(([name, property]) => [portableKey(name, names), property]),
    ),
    ...(required && { required: required.map((name) => portableKey(name, names)) }),
  };
}
