import type { Result, Round } from "./harness.ts";

/** A system that was sent less than this share of the offered load fell behind. */
const KEPT_UP = 0.9;

export const quantile = (values: number[], share: number) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];
export const median = (values: number[]) => quantile(values, 0.5);

/** A median with its range. */
export function spread(values: number[], digits = 2) {
  const [middle, least, most] = [median(values), Math.min(...values), Math.max(...values)].map((value) =>
    value.toFixed(digits),
  );
  return `${middle} (${least}–${most})`;
}

export function printTable(title: string, [head, ...rows]: (string | number)[][]) {
  console.log(`\n## ${title}\n`);
  for (const row of [head, head.map(() => "---"), ...rows]) console.log(`| ${row.join(" | ")} |`);
}

/** A figure of one result against the same of another, round by round. */
export const ratios = (result: Result, base: Result, figure: (round: Round) => number) =>
  result.rounds.map((round, index) => figure(round) / figure(base.rounds[index]));

/** The share of the offered load that was served in the worst round. */
export function served({ rounds }: Result) {
  const share = Math.min(1, ...rounds.map(({ shareOfOffered }) => shareOfOffered));
  return `${(share * 100).toFixed(0)} %${share < KEPT_UP ? ", FELL BEHIND" : ""}`;
}

/** For variants of Krill. */
export function printCpuByProcess(title: string, results: Result[]) {
  const roles = Object.keys(results[0].rounds[0].cpuByRole);
  printTable(title, [
    ["", "CPU per turn, ms", "× the first", ...roles, "Load served"],
    ...results.map((result) => [
      result.name,
      spread(
        result.rounds.map(({ cpu }) => cpu),
        1,
      ),
      spread(ratios(result, results[0], ({ cpu }) => cpu)),
      ...roles.map((role) => median(result.rounds.map(({ cpuByRole }) => cpuByRole[role])).toFixed(2)),
      served(result),
    ]),
  ]);
}
