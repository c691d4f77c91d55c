import fc from "fast-check";
import { expect, it } from "vitest";
import { NO_USAGE, OutboundMessage } from "#core/protocol";
import { splitToFit } from "./split.ts";

const address = { id: "r", channel: "web", chat_id: "1", agent_id: "main", session_key: "k", turn_id: "t" };
const text = fc.string({
  unit: fc.constantFrom("a", "é", "€", "😀", '"', "\n", "\u0001"),
  maxLength: 4000,
  size: "max",
});

it("splits any reply into whole characters that fit, add up to it, and end in its one final part", () => {
  const property = fc.property(text, text, fc.integer({ min: 1000, max: 6000 }), (content, metadata, maxBytes) => {
    const reply = { ...address, kind: "reply", final: true, in_reply_to: ["m1"], media: [], usage: NO_USAGE };
    const parts = splitToFit(OutboundMessage.parse({ ...reply, content, metadata }), maxBytes);

    expect(parts.map((part) => part.content).join("")).toBe(content);
    expect(parts.filter(({ final }) => final)).toEqual([parts.at(-1)]);
    expect(new Set(parts.map(({ id }) => id)).size).toBe(parts.length);
    for (const part of parts) {
      expect(Buffer.byteLength(JSON.stringify(part))).toBeLessThanOrEqual(maxBytes);
      expect(part.content.isWellFormed()).toBe(true);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});
