import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { parseJson } from "./documents.ts";
import { parseSettings } from "./load.ts";
import { configJsonSchema } from "./schema.ts";

const SEEDED = { seed: 1, numRuns: 300 };
const EXAMPLE = readFileSync(new URL("../../../config.example.json", import.meta.url), "utf8");

/** Every place in the config, with `0` for an item of a list and `x` for an entry of a map. */
function pathsOf(schema: any): (string | number)[][] {
  const inner: [string | number, unknown][] = Object.entries(schema?.properties ?? {});
  if (schema?.items) inner.push([0, schema.items]);
  if (typeof schema?.additionalProperties === "object") inner.push(["x", schema.additionalProperties]);
  return inner.flatMap(([key, child]) => [[key], ...pathsOf(child).map((path) => [key, ...path])]);
}

function outcomeOf(act: () => unknown) {
  try {
    act();
    return "loaded";
  } catch (error: any) {
    return `${error.code} ${error.message}`;
  }
}

describe("a config", () => {
  it("loads or says where it is wrong, whatever is done to its text", () => {
    const edits = fc.array(fc.tuple(fc.nat(EXAMPLE.length), fc.nat(3), fc.constantFrom("", ...'{}[],:"\\/*0x\n')));
    const property = fc.property(edits, (changes) => {
      const text = changes.reduce((old, [at, cut, put]) => old.slice(0, at) + put + old.slice(at + cut), EXAMPLE);
      expect(outcomeOf(() => parseJson("config.json", text))).toMatch(
        /^loaded$|^invalid_config config\.json:\d+:\d+: /,
      );
    });
    fc.assert(property, SEEDED);
  });

  it("loads or is refused with a code, whatever value any setting has, in any version", () => {
    const paths = fc.constantFrom(...pathsOf(configJsonSchema()));
    const property = fc.property(fc.nat(3), paths, fc.jsonValue({ maxDepth: 2 }), (version, path, value) => {
      const tree = path.reduceRight<any>((inner, key) => (key === 0 ? [inner] : { [key]: inner }), value);
      expect(outcomeOf(() => parseSettings({ version, ...tree }, { home: "/home" }))).toMatch(
        /^loaded$|^invalid_config /,
      );
    });
    fc.assert(property, { ...SEEDED, numRuns: 150 });
  });
});
