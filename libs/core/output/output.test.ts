import { expect, it } from "vitest";
import { readOutput } from "./index.ts";

it.each([
  [{ type: "number", multipleOf: 0.01 }, "19.99", "19.995"],
  [{ type: "array", items: [{ type: "string" }, { type: "number" }] }, '["a", 1]', '["a", "b"]'],
  [{ type: "array", prefixItems: [{ pattern: "^a" }, { pattern: "^b" }] }, '["a", "b"]', '["a", "a"]'],
])("%j takes %s and not %s", async (schema, right, wrong) => {
  const format = { type: "json_schema", json_schema: { schema } };
  expect(await readOutput(format, right)).toEqual({ data: JSON.parse(right), text: right });
  expect(await readOutput(format, wrong)).toHaveProperty("error");
});
