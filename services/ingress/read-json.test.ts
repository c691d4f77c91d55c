import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { InboundMessage, KrillError } from "#core/protocol";
import { parseFields, readObject, TooDeep } from "./read-json.ts";

const SEEDED = { seed: 1, numRuns: 300 };
const read = (text: string, depth = 64) => readObject(Buffer.from(text), depth, "bad");
const thrownBy = (act: () => unknown) => {
  try {
    return void act();
  } catch (error) {
    return error;
  }
};

describe("an inbound body", () => {
  const value = fc.jsonValue({ maxDepth: 4, stringUnit: "binary" });

  it("is read the same in every encoding", () => {
    const encodings = fc.constantFrom<(text: string) => Buffer>(
      (text) => Buffer.from(text),
      (text) => Buffer.from(`\uFEFF${text}\r\n`),
      (text) => Buffer.from(`\uFEFF${text}`, "utf16le"),
      (text) => Buffer.from(`\uFEFF${text}`, "utf16le").swap16(),
    );
    const property = fc.property(value, encodings, (inner, encode) => {
      const text = JSON.stringify({ metadata: [inner] });
      expect(readObject(encode(text), 64, "bad")).toEqual(JSON.parse(text));
    });
    fc.assert(property, SEEDED);
  });

  it("keeps every digit of an integer id", () => {
    const property = fc.property(fc.bigInt({ min: -(10n ** 30n), max: 10n ** 30n }), (id) => {
      expect(parseFields(InboundMessage, read(`{"chat_id": ${id}, "content": "x"}`), "bad").chat_id).toBe(String(id));
    });
    fc.assert(property, SEEDED);
  });

  it("is a message or a coded error, whatever its bytes or fields", () => {
    const fields = fc.dictionary(fc.constantFrom(...Object.keys(InboundMessage.shape), "__proto__"), value);
    const bodies = fc.oneof(
      fc.uint8Array(),
      fields.map((body) => Buffer.from(JSON.stringify({ chat_id: 1, content: "x", ...body }))),
    );
    const property = fc.property(bodies, (bytes) => {
      const error = thrownBy(() => parseFields(InboundMessage, readObject(bytes, 64, "bad"), "bad"));
      expect(error === undefined || (error instanceof KrillError && error.code === "bad")).toBe(true);
    });
    fc.assert(property, SEEDED);
  });

  it("is refused exactly past the depth limit", () => {
    const property = fc.property(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 2, max: 40 }), (lists, limit) => {
      const error = thrownBy(() => read(`{"a":${"[".repeat(lists)}${"]".repeat(lists)}}`, limit));
      expect(error instanceof TooDeep).toBe(lists + 1 > limit);
    });
    fc.assert(property, SEEDED);
  });

  it("is refused for too many values with its top level still readable, and never for what its strings hold", () => {
    const awkward = fc.string({ unit: fc.constantFrom(...'"\\{}[],x'), minLength: 1 });
    const property = fc.property(awkward, value, (chat_id, inner) => {
      const start = JSON.stringify({ nested: [inner], chat_id, content: `${chat_id},`.padEnd(600_000, ",") }).slice(
        0,
        -1,
      );
      expect(read(`${start}}`).chat_id).toBe(chat_id);
      const error = thrownBy(() => read(`${start},"metadata":[${"0,".repeat(500_000)}0]}`));
      expect(Object.keys((error as TooDeep).fields)).toEqual(["chat_id", "content"]);
    });
    fc.assert(property, { ...SEEDED, numRuns: 15 });
  });
});
