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
  expect(await checkArguments("t", schema, { id: 1 })).toContain('property "id": must match a schema in anyOf');
});

it("leaves a pattern to the tool", async () => {
  const schema = { properties: { a: { type: "string", pattern: "^(a+)+$" } } };
  expect(await checkArguments("t", schema, { a: `${"a".repeat(64)}!` })).toBeUndefined();
});

it("reads a spelled-out boolean and drops an optional null, at any depth", () => {
  const item = { properties: { on: { type: "boolean" }, note: { type: "string" } } };
  const schema = { properties: { list: { items: item }, word: { type: "string" } } };
  expect(tidy({ list: [{ on: "true", note: null }], word: "true" }, schema)).toEqual({
    list: [{ on: true }],
    word: "true",
  });
});
