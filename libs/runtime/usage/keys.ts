// All under one hash tag, so that one script can reach them on Redis Cluster too.
export const KEYS = {
  unpublished: "krill:{usage}:unpublished",
  channels: "krill:{usage}:channels",
  totals: (day: string, channel: string): string => `krill:{usage}:totals:${day}:${channel}`,
  spent: (day: string): string => `krill:{usage}:spent:${day}`,
  held: (day: string, scope: string): string => `krill:{usage}:held:${day}:${scope}`,
};

export const DAY_MS = 86_400_000;

/** Money is counted in whole billionths of a dollar, so that sums are exact. */
export const PER_USD = 1e9;

export function utcDay(time: number): string {
  return new Date(time).toISOString().slice(0, 10);
}
