import { expect, it } from "vitest";
import { hasTasks } from "./heartbeat.ts";
import { checkSchedule, nextRun } from "./times.ts";

async function runs(expr: string, tz: string, from: string, count: number) {
  const times: string[] = [];
  for (let at = Date.parse(from); times.length < count; times.push(new Date(at).toISOString().slice(5, 16))) {
    at = (await nextRun({ kind: "cron", expr, tz }, at)) as number;
  }
  return times.join(" ");
}

it.each([
  ["keeps the local hour in spring", "0 9 * * *", "Europe/Berlin", "2027-03-27T00:00Z", "03-27T08:00 03-28T07:00"],
  ["runs once in the missing hour", "30 2 * * *", "Europe/Berlin", "2027-03-27T12:00Z", "03-28T01:00 03-29T00:30"],
  ["runs once in the repeated hour", "30 1 * * *", "America/New_York", "2027-11-06T12:00Z", "11-07T05:30 11-08T06:30"],
  ["does not run again in its second pass", "30 1 * * *", "America/New_York", "2027-11-07T06:10Z", "11-08T06:30"],
  ["knows zones off the hour", "0 9 * * 1", "Asia/Kathmandu", "2027-01-01T00:00Z", "01-04T03:15"],
])("an expression %s", async (_, expr, tz, from, expected) => {
  expect(await runs(expr, tz, from, expected.split(" ").length)).toBe(expected);
});

it.each(["Europe/Berlin", "America/New_York", "Australia/Lord_Howe"])(
  "a daily job in %s runs once on each day of a year",
  async (tz) => {
    for (const expr of ["30 1 * * *", "15 2 * * *"]) {
      const day = new Intl.DateTimeFormat("en", { timeZone: tz });
      const days: string[] = [];
      for (let at = Date.parse("2027-01-01T00:00Z"); days.length < 365; days.push(day.format(at))) {
        at = (await nextRun({ kind: "cron", expr, tz }, at)) as number;
      }
      expect(new Set(days).size).toBe(365);
      expect(Math.round((Date.parse(days[364]) - Date.parse(days[0])) / 86_400_000)).toBe(364);
    }
  },
);

it.each(["tomorrow", "61 * * * *", "* * *", "0 0 31 2 *", "2030-01-01T00:00:00"])(
  "refuses %s with an example",
  async (expr) => {
    await expect(checkSchedule({ kind: "cron", expr }, Date.now(), 0)).rejects.toThrow('such as "0 9 * * 1-5"');
  },
);

it("refuses an unknown zone, and an expression that runs too often", async () => {
  await expect(checkSchedule({ kind: "cron", expr: "@daily", tz: "Berlin" }, 0, 0)).rejects.toThrow("Europe/Berlin");
  await expect(checkSchedule({ kind: "cron", expr: "0,5 0 9 * * *" }, 0, 60)).rejects.toThrow("at most every 60 s");
});

it("finds a heartbeat's tasks only below the marker", () => {
  const template = "- an example\r\nAdd your heartbeat tasks below this line:\r\n\r\n  # a note\r\n";
  expect([" \n", template, `${template}- check`, "- check"].map(hasTasks)).toEqual([false, false, true, true]);
});

it("reads a step that has only a start", async () => {
  const next = await nextRun({ kind: "cron", expr: "5/15 * * * *", tz: "UTC" }, Date.parse("2027-01-01T10:06Z"));
  expect(next).toBe(Date.parse("2027-01-01T10:20Z"));
});
