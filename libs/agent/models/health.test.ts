import { expect, it } from "vitest";
import { MemoryModelHealth, nextCooldown } from "./health.ts";

const MINUTE = 60_000;

it.each([
  ["server_error", [1, 5, 25, 60, 60]],
  ["billing", [300, 600, 1200, 1440, 1440]],
] as const)("lengthens the pause after each %s failure", (kind, minutes) => {
  let cooldown;
  const pauses = minutes.map(() => {
    cooldown = nextCooldown(cooldown, kind, 0);
    return cooldown.until / MINUTE;
  });
  expect(pauses).toEqual(minutes);
});

it("starts over after a day without failure", () => {
  const later = 24 * 60 * MINUTE;
  expect(nextCooldown(nextCooldown(undefined, "network", 0), "network", later).until).toBe(later + MINUTE);
});

it("admits rpm requests in any minute, and says how long the next must wait", async () => {
  let now = 0;
  const health = new MemoryModelHealth(() => now);
  const waits = [];
  for (now of [0, 10_000, 20_000, 60_000, 60_001]) waits.push(await health.countRequest("a", 2));
  expect(waits).toEqual([0, 0, 40_000, 0, 9999]);
});
