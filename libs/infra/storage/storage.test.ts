import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { parseSettings, type Settings } from "#core/config";
import { useSeaweed } from "../../../test/support/use-seaweed.ts";
import { openRecords } from "./records.ts";

function newSettings(storageUrl?: string, config = {}): Settings {
  const home = mkdtempSync(join(tmpdir(), "krill-storage-"));
  onTestFinished(() => rmSync(home, { recursive: true, force: true }));
  return parseSettings(config, { home, env: { KRILL_STORAGE_URL: storageUrl } });
}

/** What both kinds of storage must do alike. */
function behavesAsStorage(open: (config?: object) => Settings): void {
  it("keeps records, and gives all who create one the same", async () => {
    const records = openRecords(open());
    expect(await records.read("id")).toBeUndefined();
    const created = await Promise.all(["a", "b"].map((text) => records.create("id", text)));
    expect(new Set([...created, await records.read("id")]).size).toBe(1);

    await records.write("jobs/2.json", "two");
    await records.write("jobs/1.json", "one");
    await records.write("jobs/1.json", "één");
    await records.write("jobs-old/3.json", "");
    expect(await records.list("jobs")).toEqual(["jobs/1.json", "jobs/2.json"]);
    expect([await records.read("jobs/1.json"), await records.read("jobs-old/3.json")]).toEqual(["één", ""]);
    await records.delete("jobs/2.json");
    await records.delete("jobs/2.json");
    expect(await records.list()).toEqual(["id", "jobs-old/3.json", "jobs/1.json"]);
    await expect(records.read("../config.json")).rejects.toMatchObject({ code: "invalid_record_name" });
  });
}

describe("in the home", () => behavesAsStorage((config) => newSettings(undefined, config)));

describe("in a bucket", () => {
  const { newUrl } = useSeaweed();
  behavesAsStorage((config) => newSettings(`${newUrl()}/a b+&é`, config));
});
