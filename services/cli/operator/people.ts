import { connect } from "#client";
import { Channel, describeIssues, KrillError, UsageQuery, type UsageRow } from "#core/protocol";
import { reportUsage } from "#runtime/usage";
import { adoptRunningBrokers } from "../private-brokers.ts";
import { withRedis } from "./deployment.ts";
import { oneLine, printJson, printTable, say } from "./output.ts";

/** What `--by` takes, and the fields that each stands for. */
const GROUPS: Record<string, UsageQuery["by"]> = {
  day: ["day"],
  channel: ["channel"],
  account: ["channel", "account"],
  person: ["channel", "sender_id"],
  model: ["model"],
};

interface UsageFlags {
  by?: string;
  days: number;
  channel?: string;
  account?: string;
  sender?: string;
  json?: boolean;
}

function fieldsOf(names: string): UsageQuery["by"] {
  const fields = names.split(",").flatMap((given) => {
    const name = given.trim().toLowerCase();
    if (Object.hasOwn(GROUPS, name)) return GROUPS[name] ?? [];
    throw new KrillError("invalid_flag", `--by is "${names}". Use any of: ${Object.keys(GROUPS).join(", ")}.`);
  });
  return [...new Set(fields)];
}

function figures(row: UsageRow): string[] {
  const counts = [row.calls, row.prompt_tokens, row.cached_tokens, row.completion_tokens];
  return [...counts.map((count) => count.toLocaleString("en-US")), (row.cost_usd + row.estimated_usd).toFixed(4)];
}

export function usage({ by, sender: sender_id, json, ...flags }: UsageFlags): Promise<void> {
  const { data: query, error } = UsageQuery.safeParse({ ...flags, sender_id });
  if (error) throw new KrillError("invalid_flag", `--${describeIssues(error)}`);
  const groupings = (by ? [by] : json ? ["day,account,person,model"] : ["day", "account", "person", "model"]).map(
    fieldsOf,
  );

  return withRedis(async (redis) => {
    for (const [position, by] of groupings.entries()) {
      const report = await reportUsage(redis, { ...query, by });
      const { total, rows, rows_omitted } = report;
      if (json) return printJson(report);
      if (total.calls === 0) return say("There were no model calls in that time.");
      if (by[0] === "day") rows.sort((a, b) => String(a.day).localeCompare(String(b.day)));
      printTable(
        [...by.map((field) => field.toUpperCase()), "CALLS", "INPUT", "CACHED", "OUTPUT", "USD"],
        [
          ...rows.map((row) => [...by.map((field) => oneLine(row[field] ?? "", 48)), ...figures(row)]),
          ...(position === 0 ? [[...by.map((_, at) => (at === 0 ? "total" : "")), ...figures(total)]] : []),
        ],
      );
      if (rows_omitted) say(`${rows_omitted} cheaper rows are left out.`);
      if (position < groupings.length - 1) console.log();
      else printCaveats(total);
    }
  });
}

function printCaveats({ estimated_usd, unpriced_calls }: UsageRow): void {
  if (estimated_usd > 0) say(`$${estimated_usd.toFixed(4)} of this is estimated, for calls that reported no usage.`);
  if (unpriced_calls > 0) say(`${unpriced_calls} calls have no known price. Set "price" in their model_list entry.`);
}

export async function erase(channel: string, sender_id: string): Promise<void> {
  const { data, error } = Channel.safeParse(channel);
  if (error) throw new KrillError("invalid_flag", `The channel is "${channel}". Give one token of a-z, 0-9, _ and -.`);
  await adoptRunningBrokers();
  const client = await connect({ channel: data, operator: true });
  // Only for the warning below, so its failure must not hold the erasure up.
  const chats = await client.sessions(sender_id, { limit: 1 }).catch(() => undefined);
  const { done } = await client.erase({ sender_id }).finally(() => client.close());
  if (chats?.length === 0) say("No chat of theirs was found. Check the channel and the id, whose letter case counts.");
  if (done) return console.log(`Erased ${oneLine(sender_id, 80)} in ${data}.`);
  say("The erasure is still under way, and will finish. It needs a turn-worker and a tool-executor to be running.");
  process.exitCode = 1;
}
