import type { UsageRow } from "#core/protocol";
import { control } from "./api.ts";
import { fill, h, type View } from "./dom.ts";
import { count, empty, page, problem, table } from "./parts.ts";

const SHOWN_ROWS = 100;
const PERIODS = { 1: "Today", 7: "7 days", 31: "31 days", 92: "92 days" };

/** Each table's title, and the fields that name its rows. */
const TABLES = {
  Day: ["day"],
  Account: ["channel", "account"],
  Person: ["channel", "sender_id"],
  Model: ["model"],
} as const;

function cost({ cost_usd, estimated_usd, unpriced_calls }: UsageRow): string {
  const usd = cost_usd + estimated_usd;
  const amount = `${estimated_usd > 0 ? "≈ " : ""}$${usd.toFixed(usd < 1 ? 4 : 2)}`;
  return unpriced_calls > 0 ? `${amount} and ${count(unpriced_calls)} unpriced` : amount;
}

async function usageTables(days: number): Promise<HTMLElement[]> {
  const reports = await Promise.all(
    Object.entries(TABLES).map(async ([title, by]) => ({ title, by, ...(await control("usage", { days, by })) })),
  );
  const total = reports[0]?.total;
  if (!total?.calls) return [empty("No model calls in this time", "Each call is counted here once it ends.")];
  const tables = reports.map(({ title, by, rows, days }) =>
    table(
      `By ${title.toLowerCase()}`,
      [title, "Calls", "Tokens", "Cost"],
      (title === "Day" ? days.toReversed() : rows)
        .slice(0, SHOWN_ROWS)
        .map((row) => [
          h("span.wrap", {}, by.map((field) => row[field]).join(": ")),
          count(row.calls),
          count(row.total_tokens),
          cost(row),
        ]),
    ),
  );
  const summary = `${cost(total)} for ${count(total.total_tokens)} tokens in ${count(total.calls)} calls`;
  return [h("h2", {}, summary), h("div.tiles", {}, tables.slice(0, 2)), h("div.tiles", {}, tables.slice(2))];
}

export const usageView: View = (_signal, chosen = "") => {
  const days = Object.hasOwn(PERIODS, chosen) ? chosen : "31";
  const body = h("div.stack", {}, h("p.muted", {}, "Loading…"));
  usageTables(Number(days)).then(
    (tables) => fill(body, tables),
    (error) => fill(body, problem(error)),
  );
  const periods = Object.entries(PERIODS).map(([length, title]) =>
    h(length === days ? "a.button.primary" : "a.button", { href: `#/usage/${length}` }, title),
  );
  return page("Usage", "What the model calls cost. Days are in UTC.", h("div.row", {}, periods), body);
};
