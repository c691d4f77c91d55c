import { appendFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { silentLogger } from "#infra/telemetry";
import { append } from "./fixtures/append.mjs";
import { SessionFiles } from "./session-files.ts";

const text = fc.string({ unit: fc.constantFrom(...'a{"\\é😀\r\n\0\u2028'), minLength: 1 });

it("a JSONL file torn at any byte loses only the torn record, and takes the next one", async () => {
  const dir = mkdtempSync(join(tmpdir(), "krill-"));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  const files = new SessionFiles(dir, silentLogger);
  let sessions = 0;

  const property = fc.asyncProperty(fc.array(text, { maxLength: 4 }), text, fc.nat(), async (whole, torn, place) => {
    const key = `session${++sessions}`;
    const path = join(dir, `${key}.jsonl`);
    const line = (content: string) => JSON.stringify({ role: "user", content });
    const tail = Buffer.from(line(torn));
    writeFileSync(path, whole.map((content) => `${line(content)}\n`).join(""));
    appendFileSync(path, tail.subarray(0, place % tail.length));

    await append(files, key, { role: "user", content: torn });

    expect((await files.load(key)).messages.map(({ content }) => content)).toEqual([...whole, torn]);
    expect(readFileSync(path, "utf8").endsWith("\n")).toBe(true);
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});
