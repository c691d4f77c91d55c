// The totals of a day are one hash for each channel. A field names account, sender and model, and holds `COUNTS`.
import { z } from "zod";
import {
  type ControlReply,
  parseStored,
  totalTokens,
  type USAGE_DIMENSIONS,
  type UsageQuery,
  type UsageRecord,
  type UsageRow,
} from "#core/protocol";
import type { RedisClient } from "#infra/redis";
import { DAY_MS, KEYS, PER_USD, utcDay } from "./keys.ts";

/** Stored in this order: add only at the end. */
const COUNTS = [
  "calls",
  "prompt_tokens",
  "completion_tokens",
  "total_tokens",
  "cached_tokens",
  "cache_write_tokens",
  "cost_usd",
  "estimated_usd",
  "unpriced_calls",
] as const;
type Counts = Record<(typeof COUNTS)[number], number>;

const Counts = z.number().array();
const RowName = z.tuple([z.string(), z.string(), z.string()]);
const MAX_ROWS = 2000;

export function rowName({ account, sender_id, model }: UsageRecord): string {
  return JSON.stringify([account, sender_id, model]);
}

export function countsOf(record: UsageRecord): number[] {
  const { cost_usd, estimated_usd = 0 } = record;
  const total_tokens = totalTokens(record);
  const counts: Partial<Counts> = {
    ...record,
    calls: 1,
    total_tokens,
    cost_usd: (cost_usd ?? 0) * PER_USD,
    estimated_usd: estimated_usd * PER_USD,
    unpriced_calls: cost_usd === undefined && total_tokens > 0 ? 1 : 0,
  };
  return COUNTS.map((name) => Math.round(counts[name] ?? 0));
}

type Entry = Required<Pick<UsageRow, (typeof USAGE_DIMENSIONS)[number]>> & { counts: number[] };

async function* readEntries(redis: RedisClient, query: UsageQuery): AsyncGenerator<Entry> {
  const channels = query.channel ? [query.channel] : await redis.smembers(KEYS.channels);
  for (let ago = query.days - 1; ago >= 0; ago--) {
    const day = utcDay(Date.now() - ago * DAY_MS);
    for (const channel of channels) {
      for (const [name, json] of Object.entries(await redis.hgetall(KEYS.totals(day, channel)))) {
        const [account, sender_id, model] = parseStored(RowName, name, "a row of usage");
        if ((query.account ?? account) !== account || (query.sender_id ?? sender_id) !== sender_id) continue;
        yield { day, channel, account, sender_id, model, counts: parseStored(Counts, json, "usage") };
      }
    }
  }
}

function sumBy(entries: Entry[], by: (typeof USAGE_DIMENSIONS)[number][]): UsageRow[] {
  const groups = new Map<string, { labels: object; sums: number[] }>();
  for (const entry of entries) {
    const labels = Object.fromEntries(by.map((name) => [name, entry[name]]));
    const key = JSON.stringify(labels);
    const sums = groups.get(key)?.sums ?? [];
    groups.set(key, { labels, sums: entry.counts.map((count, index) => count + (sums[index] ?? 0)) });
  }
  return [...groups.values()].map(({ labels, sums }) => ({ ...labels, ...named(sums) }));
}

function named(sums: number[]): Counts {
  const counts = COUNTS.map((name, index) => [name, (sums[index] ?? 0) / (name.endsWith("_usd") ? PER_USD : 1)]);
  return Object.fromEntries(counts);
}

export async function reportUsage(redis: RedisClient, query: UsageQuery): Promise<ControlReply<"usage">> {
  const entries: Entry[] = [];
  for await (const entry of readEntries(redis, query)) entries.push(entry);
  const rows = sumBy(entries, query.by).sort((a, b) => b.cost_usd - a.cost_usd || b.total_tokens - a.total_tokens);
  return {
    total: sumBy(entries, [])[0] ?? named([]),
    days: sumBy(entries, ["day"]),
    rows: query.by.length > 0 ? rows.slice(0, MAX_ROWS) : [],
    rows_omitted: rows.length > MAX_ROWS ? rows.length - MAX_ROWS : undefined,
  };
}
