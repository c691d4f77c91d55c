import { cutCodePoints } from "#core/protocol";
import { codePoints } from "./tokens.ts";

const MARKER_ROOM = 70;

/** At most `max` code points (or just the marker, if that is longer), saying what is missing. */
export function shorten(text: string, max: number): string {
  if (text.length <= max || codePoints(text) <= max) return text;
  const kept = Math.max(0, max - MARKER_ROOM);
  return `${cutCodePoints(text, kept)}\n[truncated: ${codePoints(text) - kept} more characters did not fit the context]`;
}

/** The highest limit under which `sizes` add up to no more than `total`: the large give way, the small stay whole. */
export function fairLimit(sizes: readonly number[], total: number): number {
  let left = total;
  for (const [index, size] of sizes.toSorted((a, b) => a - b).entries()) {
    const share = Math.floor(left / (sizes.length - index));
    if (size > share) return share;
    left -= size;
  }
  return Number.POSITIVE_INFINITY;
}
