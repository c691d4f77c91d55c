import type { Cron } from "croner";
import { errorText, KrillError, type Schedule } from "#core/protocol";

const EXAMPLE = 'Give minute, hour, day, month and weekday, such as "0 9 * * 1-5" for 09:00 on weekdays.';
const MAX_AHEAD_MS = 100 * 365 * 86_400_000;
/** How many runs of an expression are looked at for its shortest pause. */
const SAMPLED_RUNS = 12;

const invalid = (message: string): KrillError => new KrillError("invalid_request", message);

/** Seconds, minutes, hours, days, months and weekdays. */
const HIGHEST = [59, 59, 23, 31, 12, 6];

/** Most crons read `5/15` as "from 5 on, every 15". The library wants the range written out. */
function withRanges(expr: string): string {
  const fields = expr.trim().split(/\s+/);
  const highest = HIGHEST.slice(fields.length === 5 ? 1 : 0);
  return fields.map((field, at) => field.replace(/(?<=^|,)(\d+)\//g, `$1-${highest[at]}/`)).join(" ");
}

async function parseCron(expr: string, timezone: string | undefined): Promise<Cron> {
  const { Cron } = await import("croner");
  try {
    // The library would take such a text for a date.
    if (expr.includes(":")) throw new Error("it has a colon");
    return new Cron(withRanges(expr), { timezone });
  } catch (error) {
    throw invalid(`"${expr}" is not a cron expression (${errorText(error).replace(/^CronPattern: /, "")}). ${EXAMPLE}`);
  }
}

function zoneNamed(timeZone: string | undefined): string {
  try {
    return new Intl.DateTimeFormat("en", { timeZone }).resolvedOptions().timeZone;
  } catch {
    throw invalid(`"${timeZone}" is not a time zone. Give a name such as Europe/Berlin or UTC.`);
  }
}

/** When a job is due next. A time that has passed is due at once. */
export async function nextRun(schedule: Schedule, afterMs: number): Promise<number | undefined> {
  if (schedule.kind === "at") return schedule.atMs;
  if (schedule.kind === "every") return Math.round(afterMs + schedule.everyMs);
  const cron = await parseCron(schedule.expr, schedule.tz);
  // Asked within the hour that autumn repeats, the library can answer with that hour's first pass.
  for (let from = afterMs; ; from += 60_000) {
    const next = cron.nextRun(new Date(from))?.getTime();
    if (next === undefined || next > afterMs) return next;
  }
}

/** Refuses what would never run or run too often. A missing zone becomes this machine's, so that all replicas agree. */
export async function checkSchedule(given: Schedule, nowMs: number, leastPauseSec: number): Promise<Schedule> {
  const leastMs = Math.max(leastPauseSec, 1) * 1000;
  const tooOften = (): KrillError => invalid(`A job may run at most every ${leastMs / 1000} s. Give a longer pause.`);
  if (given.kind !== "cron") {
    if (given.kind === "every" && given.everyMs < leastMs) throw tooOften();
    const aheadMs = given.kind === "at" ? given.atMs - nowMs : given.everyMs;
    if (Math.abs(aheadMs) > MAX_AHEAD_MS) throw invalid("That is over 100 years away. Give a nearer time.");
    return given;
  }

  const schedule = { ...given, expr: given.expr.trim().replace(/\s+/g, " "), tz: zoneNamed(given.tz || undefined) };
  let run = await nextRun(schedule, nowMs);
  if (run === undefined) throw invalid(`"${schedule.expr}" names no time that is still to come. ${EXAMPLE}`);
  for (let count = 0; leastMs > 1000 && run !== undefined && count < SAMPLED_RUNS; count++) {
    const next: number | undefined = await nextRun(schedule, run);
    if (next !== undefined && next - run < leastMs) throw tooOften();
    run = next;
  }
  return schedule;
}
