import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { scratchHome } from "../../../test/support/scratch-home.ts";
import { checkJobsFile } from "./workspace-check.ts";

it("names the jobs of a jobs.json that would not run", async () => {
  const { settings } = await scratchHome({});
  const job = (name, expr) => ({ id: name, name, schedule: { kind: "cron", expr, tz: null }, payload: {} });
  const folder = join(settings.config.agents.defaults.workspace, "cron");
  mkdirSync(folder, { recursive: true });
  writeFileSync(
    join(folder, "jobs.json"),
    JSON.stringify({ jobs: [job("good", "0/15 * * * *"), job("bad", "often"), {}] }),
  );
  expect((await checkJobsFile(settings)).map(({ detail }) => detail)).toEqual([
    expect.stringContaining('"bad" is imported as disabled'),
    expect.stringContaining("jobs[2] is not imported"),
  ]);
});
