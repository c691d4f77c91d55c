import { Ajv2020 } from "ajv/dist/2020.js";
import fc from "fast-check";
import { expect, it } from "vitest";
import { tidy } from "#agent/tools";
import { scriptedProvider } from "../../../test/support/provider.ts";
import { says } from "../../../test/support/scripted-model.ts";
import { fitTools } from "./tool-schemas.ts";

const string = { type: "string" };
const by = (name: string) => ({ properties: { [name]: string }, required: [name] });
const ODD = {
  bareArray: { type: "object", properties: { labels: { type: "array" } } },
  reference: {
    $defs: { Address: by("postcode") },
    properties: { to: { $ref: "#/$defs/Address", description: "Where." } },
  },
  recursive: { type: "object", properties: { children: { type: "array", items: { $ref: "#" } } } },
  branches: { type: "object", properties: {}, oneOf: [by("order_no"), by("email")] },
  parts: { allOf: [by("a"), by("b")], not: { required: ["c"] } },
  rootReference: { $ref: "#/definitions/Input", definitions: { Input: by("a") } },
  nullable: { properties: { a: { type: ["string", "null"] }, b: { anyOf: [{ type: "integer" }, { type: "null" }] } } },
  choices: { properties: { a: { enum: [1, 2] }, b: { const: "x" }, c: { enum: ["", "y", null] } } },
  tuple: { properties: { at: { type: "array", items: [string, { type: "number" }] } } },
  open: {
    properties: { any: true, never: false, map: { type: "object", additionalProperties: string } },
    required: ["unlisted"],
  },
  keys: { properties: { $filter: string, "ids[]": string }, required: ["$filter"] },
  remote: { properties: { a: { $ref: "https://schemas.example/a.json" } } },
};
const toolOf = (parameters: object, name = "t") => ({
  type: "function" as const,
  function: { name, description: "A tool.", parameters },
});
const fitted = (parameters: object, model = "gpt-4o") =>
  fitTools([toolOf(parameters)], { provider: "openai", model })[0].function.parameters;

it.each([
  ["chat-completions", "gpt-4o"],
  ["chat-completions", "gemini-2.5-flash"],
  ["openai-responses", "gpt-4o"],
  ["anthropic-messages", "claude-sonnet-4-5"],
  ["bedrock", "anthropic.claude-sonnet-4-5"],
  ["gemini", "gemini-2.5-flash"],
])("offers every odd schema over %s to %s, which accepts them", async (protocol, model) => {
  const { ask, server } = await scriptedProvider([says("Fine.")], { protocol, model });
  const tools = Object.entries(ODD).map(([name, schema]) => toolOf(schema, name));
  expect((await ask({}, { tools })).content).toBe("Fine.");
  expect(server.requests[0].tools).toHaveLength(tools.length);
  for (const field of ["postcode", "order_no", "email"])
    expect(JSON.stringify(server.requests[0].tools)).toContain(`"${field}":`);
});

it("says in words what it cannot say in the schema", () => {
  expect(fitted(ODD.branches)).toEqual({
    type: "object",
    description: "Give order_no; or email.",
    properties: { order_no: string, email: string },
  });
  expect(fitted(ODD.choices, "gemini").properties.a).toEqual({ type: "number", description: "One of [1,2]." });
});

it("reads back what it had to offer in another form", () => {
  const [filter, ids] = Object.keys(fitted(ODD.keys, "claude").properties);
  expect(tidy({ [filter]: "a", [ids]: "b" }, ODD.keys)).toEqual({ $filter: "a", "ids[]": "b" });
  expect(fitted(ODD.open, "gemini").properties.map.type).toBe("string");
  expect(tidy({ map: '{"a": "b"}' }, ODD.open)).toEqual({ map: { a: "b" } });
});

it("stays small where references multiply", () => {
  const level = (depth: number) => ({
    properties: { a: { $ref: `#/$defs/${depth + 1}` }, b: { $ref: `#/$defs/${depth + 1}` } },
  });
  const $defs = Object.fromEntries(Array.from({ length: 40 }, (_, depth) => [depth, level(depth)]));
  expect(JSON.stringify(fitted({ $defs, ...level(0) })).length).toBeLessThan(20_000);
});

it("makes a valid schema of anything", () => {
  const keyword = fc.constantFrom(
    ..."type enum const items properties required anyOf allOf oneOf $ref additionalProperties".split(" "),
  );
  const { schema } = fc.letrec((tie) => ({
    schema: fc.dictionary(keyword, tie("value"), { maxKeys: 4 }),
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom("array", "object", "null", "#", 1, null, true),
      tie("schema"),
      fc.array(tie("value"), { maxLength: 3 }),
    ),
  }));
  const ajv = new Ajv2020();
  fc.assert(
    fc.property(schema, (given) => void expect(ajv.validateSchema(fitted({ properties: { a: given } }))).toBe(true)),
    { numRuns: 1000 },
  );
});
