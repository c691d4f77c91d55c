import fc from "fast-check";
import { expect, it } from "vitest";
import { fromEdits, toEdits } from "./record.ts";

const parts = fc.array(fc.constantFrom(..."abcdef"), { maxLength: 30 });

it("restores any request from the one before, and stores only the parts that it lacked", () => {
  fc.assert(
    fc.property(parts, parts, (before, after) => {
      const edits = toEdits(after, after, before);
      expect(fromEdits(edits, before)).toEqual(after);
      expect(edits.filter((edit) => !Array.isArray(edit))).toEqual(after.filter((part) => !before.includes(part)));
    }),
  );
});

it("names a repeated history in one reference, and marks its parts once they are gone", () => {
  const edits = toEdits([..."abac"], [..."abac"], [..."aba"]);
  expect(edits).toEqual([[0, 3], "c"]);
  expect(fromEdits(edits, [])).toEqual([null, null, null, "c"]);
});
