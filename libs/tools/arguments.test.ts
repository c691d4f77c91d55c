import fc from "fast-check";
import { expect, it } from "vitest";
import { checkArguments } from "./index.ts";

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
])("refuses %j", (args, detail) => {
  expect(checkArguments("t", parameters, args)).toBe(`invalid arguments for tool "t": ${detail}`);
});

it("takes null for an optional argument, and unknown ones where the schema allows them", () => {
  expect(checkArguments("t", parameters, { path: "a", count: null, valueOf: null })).toBeUndefined();
  expect(checkArguments("t", { ...parameters, additionalProperties: true }, { path: "a", more: 1 })).toBeUndefined();
});

it.each(["type", "required"])("ignores an entry of %s that is not a name", (keyword) => {
  const a = { [keyword]: [{ toString: false }, 1] };
  expect(checkArguments("t", { properties: { a } }, { a: {} })).toBeUndefined();
});

it("does not throw on a malformed schema", () => {
  const keyword = fc.constantFrom("type", "enum", "items", "properties", "required", "additionalProperties");
  fc.assert(
    fc.property(fc.dictionary(keyword, fc.jsonValue()), fc.jsonValue(), (schema, value) => {
      expect(() => checkArguments("t", { properties: { a: schema } }, { a: value })).not.toThrow();
    }),
  );
});
