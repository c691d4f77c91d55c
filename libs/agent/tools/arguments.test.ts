import fc from "fast-check";
import { expect, it } from "vitest";
import { checkArguments, tidy } from "./arguments.ts";

const parameters = {
  properties: {
    path: { type: "string" },
    count: { type: "integer" },
    mode: { enum: ["a", "b"] },
    media: { type: "array", items: { type: "object", properties: { path: { type: "string" } }, required: ["path"] } },
  },
  required: ["path"],
};

it.each([
  [{}, 'missing required property "path"'],
  [{ path: null }, 'property "path": expected string, got null'],
  [{ path: "a", count: 1.5 }, 'property "count": expected integer, got number'],
  [{ path: "a", mode: "c" }, 'property "mode": "c" is not one of "a", "b"'],
  [{ path: "a", constructor: 1 }, 'unexpected property "constructor"'],
  [{ path: "a", media: [{ path: "b" }, {}] }, 'missing required property "media[1].path"'],
  [[], "expected object, got array"],
])("refuses %j", async (args, detail) => {
  expect(await checkArguments("t", parameters, args)).toBe(`invalid arguments for tool "t": ${detail}`);
});

it("takes null for an optional argument, and unknown ones where the schema allows them", async () => {
  expect(await checkArguments("t", parameters, { path: "a", count: null, valueOf: null })).toBeUndefined();
  expect(
    await checkArguments("t", { ...parameters, additionalProperties: true }, { path: "a", more: 1 }),
  ).toBeUndefined();
});

it.each(["type", "required"])("ignores an entry of %s that is not a name", async (keyword) => {
  const a = { [keyword]: [{ toString: false }, 1] };
  expect(await checkArguments("t", { properties: { a } }, { a: {} })).toBeUndefined();
});

it("does not throw on a malformed schema", async () => {
  const keyword = fc.constantFrom("type", "enum", "items", "properties", "required", "additionalProperties");
  await fc.assert(
    fc.asyncProperty(fc.dictionary(keyword, fc.jsonValue()), fc.jsonValue(), async (schema, value) => {
      expect(await checkArguments("t", { properties: { a: schema } }, { a: value })).toBeOneOf([
        undefined,
        expect.stringMatching(/^invalid arguments/),
      ]);
    }),
  );
});

it("follows $ref and anyOf, and checks bounds", async () => {
  const schema = {
    $schema: "http://json-schema.org/draft-07/schema#",
    definitions: { size: { type: "integer", minimum: 1 } },
    properties: { size: { $ref: "#/definitions/size" }, id: { anyOf: [{ type: "string" }, { type: "null" }] } },
  };
  expect(await checkArguments("t", schema, { size: 1, id: null })).toBeUndefined();
  expect(await checkArguments("t", schema, { size: 0 })).toContain('property "size": must be >= 1');
  expect(await checkArguments("t", schema, { id: true })).toContain('property "id": must match a schema in anyOf');
});

it("leaves a pattern to the tool", async () => {
  const schema = { properties: { a: { type: "string", pattern: "^(a+)+$" } } };
  expect(await checkArguments("t", schema, { a: `${"a".repeat(64)}!` })).toBeUndefined();
});

it.each([
  [{ type: "integer" }, "100", 100],
  [{ type: "number" }, " -1.5 ", -1.5],
  [{ type: "boolean" }, "True", true],
  [{ type: "string" }, 42, "42"],
  [{ enum: ["run", "list"] }, "Run", "run"],
  [{ type: "array", items: { type: "integer" } }, '["1", 2]', [1, 2]],
  [{ type: "object" }, '{"a": 1}', { a: 1 }],
  [{ anyOf: [{ type: "integer" }, { type: "null" }] }, "7", 7],
  [{ type: ["integer", "null"] }, null, null],
  [{ type: "integer" }, "", undefined],
  // These could mean several things, or are right as they are.
  [{ type: ["string", "integer"] }, "7", "7"],
  [{ type: "string" }, "", ""],
  [{ type: "string" }, 1.1, 1.1],
  [{ type: "integer" }, "1,000", "1,000"],
  [{ type: "integer" }, "007", "007"],
  [{ type: "integer" }, "12345678901234567890", "12345678901234567890"],
  [{ type: "boolean" }, "yes", "yes"],
  [{ type: "array" }, '["a", "b', '["a", "b'],
  [{ enum: ["m", "M", "h"] }, " m", " m"],
])("for %j takes %j as %j", (a, given, taken) => {
  expect(tidy({ a: given }, { $defs: { a }, properties: { a: { $ref: "#/$defs/a" } } })).toEqual({ a: taken });
});

it("takes the names that the branches of a schema bring in", async () => {
  const by = (name: string) => ({ properties: { [name]: { type: "string" } }, required: [name] });
  const schema = { type: "object", properties: {}, oneOf: [by("order"), by("email")] };
  expect(await checkArguments("t", schema, { email: "a" })).toBeUndefined();
  expect(await checkArguments("t", schema, {})).toContain("oneOf");
});

it("reads a spelled-out boolean and drops an optional null, at any depth", () => {
  const item = { properties: { on: { type: "boolean" }, note: { type: "string" } } };
  const schema = { properties: { list: { items: item }, word: { type: "string" } } };
  expect(tidy({ list: [{ on: "true", note: null }], word: "true" }, schema)).toEqual({
    list: [{ on: true }],
    word: "true",
  });
});
