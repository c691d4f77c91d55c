import fc from "fast-check";
import { expect, it } from "vitest";
import { mcpToolName } from "./names.ts";

it("only lower-cases a name that is legal", () => {
  expect(mcpToolName("GitHub", "create-Issue")).toBe("mcp_github_create-issue");
});

it("tells apart names that lose something", () => {
  const names = ["a.b", "a/b", "a__b", "a_b", "x".repeat(80), "x".repeat(81), "", "é"].map((tool) =>
    mcpToolName("s", tool),
  );
  expect(new Set(names).size).toBe(names.length);
  expect(names[0]).toBe("mcp_s_a_b_505e4fe9");
});

it("always gives a name that providers accept", () => {
  const anyText = fc.string({ unit: "grapheme", maxLength: 100, size: "max" });
  fc.assert(
    fc.property(anyText, anyText, (server, tool) => {
      expect(mcpToolName(server, tool)).toMatch(/^[a-z0-9_-]{1,64}$/);
    }),
  );
});
