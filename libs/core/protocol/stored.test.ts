import { expect, it } from "vitest";
import { z } from "zod";
import { parseStored } from "./stored.ts";

const Thing = z.object({ name: z.string(), parts: z.array(z.object({ size: z.number().default(1) })) });

it("keeps unknown fields at every depth, in their order, and still applies defaults", () => {
  const parsed = parseStored(Thing, '{"later":1,"parts":[{"colour":"red"}],"name":"a"}', "a thing");
  expect(JSON.stringify(parsed)).toBe('{"later":1,"parts":[{"colour":"red","size":1}],"name":"a"}');
});

it.each([
  ['{"name":"a","parts":[{"size":"secret"}]}', /^Cannot read a thing: parts\[0\]\.size: /],
  ['{"name":"secret', /^Cannot read a thing: /],
])("names what is wrong with %s, and does not quote it", (json, message) => {
  const parse = () => parseStored(Thing, json, "a thing");
  expect(parse).toThrow(message);
  expect(parse).not.toThrow("secret");
});
