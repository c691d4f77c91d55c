import { once } from "node:events";
import { Readable } from "node:stream";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { readLines } from "./lines.ts";
import { encode, parseReply } from "./rpc.ts";

const SEEDED = { seed: 1, numRuns: 200 };
const text = fc.string({ unit: fc.constantFrom(...'a{"\\é😀\r\n\u0085\u2028\u2029') });
const cuts = fc.array(fc.nat());

async function linesOf(sent: string, places: number[], maxBytes: number) {
  const bytes = Buffer.from(sent);
  const ends = [...places.map((place) => place % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  const stream = Readable.from(ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end)));
  const lines: [line: string, cut: boolean][] = [];
  readLines(stream, maxBytes, (line, cut) => lines.push([line, cut]));
  await once(stream, "end");
  return lines;
}

describe("JSON-RPC over lines", () => {
  it("finds every reply among noise, wherever the pipe splits it", async () => {
    const noise = text.map((line) => `log ${line.replace(/\n/g, "")}`);
    const property = fc.asyncProperty(fc.array(fc.tuple(noise, text)), cuts, async (pairs, places) => {
      const replies = pairs.map(([, result], id) => ({ id, result }));
      const sent = pairs.map(([line], id) => `${line}\n${JSON.stringify(replies[id])}`).join("\r\n");
      const lines = await linesOf(sent, places, 1000);
      expect(lines.flatMap(([line]) => parseReply(line) ?? [])).toEqual(replies);
    });
    await fc.assert(property, SEEDED);
  });

  it("cuts only the lines that are too long", async () => {
    const property = fc.asyncProperty(fc.array(fc.integer({ min: 1, max: 40 })), cuts, async (lengths, places) => {
      const lines = await linesOf(lengths.map((length) => "x".repeat(length)).join("\n"), places, 20);
      expect(lines).toEqual(lengths.map((length) => ["x".repeat(Math.min(length, 20)), length > 20]));
    });
    await fc.assert(property, SEEDED);
  });

  it("writes a request as one line for any line reader", () => {
    const property = fc.property(text, (params) => {
      const line = encode("hook.hello", params, 1);
      expect([/[\r\n\u0085\u2028\u2029]/.test(line), JSON.parse(line).params]).toEqual([false, params]);
    });
    fc.assert(property, SEEDED);
  });
});
