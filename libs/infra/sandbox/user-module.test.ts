import { join } from "node:path";
import { expect, it } from "vitest";
import { put, scratchHome } from "../../../test/support/scratch-home.ts";
import { importUserModule } from "./index.ts";

it.each([
  ["a.mjs", "export default 42;"],
  ["a.ts", "const answer: number = 42; export default answer;"],
])("loads %s", async (name, source) => {
  const { dir } = await scratchHome();
  expect(await importUserModule(put(join(dir, name), source))).toMatchObject({ default: 42 });
});

it("names the file that is missing or broken", async () => {
  const { dir } = await scratchHome();
  await expect(importUserModule(join(dir, "gone.js"))).rejects.toThrow(/gone.js does not exist/);
  await expect(importUserModule(put(join(dir, "bad.ts"), "export default {"))).rejects.toThrow(/bad.ts failed to load/);
});
