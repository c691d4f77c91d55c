import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "rolldown";
import { afterAll, beforeAll, describe, it } from "vitest";
import { silentLogger } from "#infra/telemetry";
import { append } from "./fixtures/append.mjs";
import { SessionFiles } from "./session-files.ts";

const root = mkdtempSync(join(tmpdir(), "krill-crash-"));
const victim = join(root, "victim.mjs");
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

// Bundled once, so that each of the many short-lived children starts fast.
beforeAll(() =>
  build({
    input: here("fixtures/victim.mjs"),
    platform: "node",
    resolve: { alias: { "#core/protocol": here("../../../core/protocol/index.ts") } },
    // A UMD module, which cannot be bundled.
    external: ["jsonc-parser"],
    output: { file: victim, paths: { "jsonc-parser": createRequire(import.meta.url).resolve("jsonc-parser") } },
  }),
);
afterAll(() => rmSync(root, { recursive: true }));

const KEY = "tg:1";
const said = (letters) => [...letters].map((content) => ({ role: "user", content }));
const snapshot = (letters, fields = {}) => ({
  messages: said(letters),
  ...{ firstSeq: 0, visibleFrom: 0, summary: "", replace: false, aliases: [], extras: {}, ...fields },
});
const text = (messages) => messages.map(({ content }) => content).join("");

function start(order) {
  const child = spawn(process.execPath, [victim, JSON.stringify(order)], { stdio: ["ignore", "pipe", "inherit"] });
  let output = "";
  child.stdout.on("data", (chunk) => {
    output += chunk;
  });
  return { child, spoke: once(child.stdout, "data"), ended: once(child, "close").then(() => output) };
}

function freshFolder() {
  const dir = mkdtempSync(join(root, "sessions-"));
  return { dir, files: new SessionFiles(dir, silentLogger, { staleLockMs: 40 }) };
}

/** The file holds a, b, c and d, of which a is hidden. */
const seed = (files, key = KEY) => files.save(key, async () => snapshot("abcd", { visibleFrom: 1, summary: "S" }));

function linesOf(dir) {
  const lines = readFileSync(join(dir, "tg_1.jsonl"), "utf8").split("\n");
  return text(lines.filter((line) => /^\{.*\}$/.test(line)).map((line) => JSON.parse(line)));
}

const next = snapshot("bcdefg", { firstSeq: 1, visibleFrom: 3, summary: "T" });
const cases = [
  { name: "append", call: ["append", KEY, said("e")[0]], outcomes: ["bcd S", "bcde S"] },
  {
    name: "truncate",
    call: ["save", KEY, snapshot("abcd", { visibleFrom: 3, summary: "S" })],
    outcomes: ["bcd S", "d S"],
  },
  {
    name: "replace",
    call: ["save", KEY, snapshot("xy", { replace: true, summary: "S" })],
    outcomes: ["bcd S", "abcd S", "xy S"],
  },
  { name: "compact", call: ["compact", KEY], outcomes: ["bcd S", "abcd S"] },
  {
    name: "promote",
    prepare: (files) => seed(files, "old:1"),
    call: ["load", KEY, { aliases: ["old:1"] }],
    outcomes: ["bcd S"],
    lines: "bcd",
  },
  {
    name: "migrate",
    prepare: (_, dir) =>
      writeFileSync(join(dir, "tg_1.json"), JSON.stringify({ key: KEY, messages: said("abc"), summary: "S" })),
    call: ["migrateLegacy"],
    recover: (files) => files.migrateLegacy(),
    outcomes: ["abc S"],
    lines: "abc",
  },
  {
    name: "save",
    call: ["save", KEY, next],
    recover: (files) => files.save(KEY, async () => next),
    outcomes: ["defg T"],
    lines: "abcdefg",
  },
  {
    name: "the first save",
    prepare: () => {},
    call: ["save", KEY, next],
    recover: (files) => files.save(KEY, async () => next),
    outcomes: ["defg T"],
    lines: "bcdefg",
  },
];

describe.concurrent("a process killed at each step", () => {
  it.for(cases)("of $name loses nothing", async ({ prepare, call, recover, outcomes, lines }, { expect }) => {
    for (let step = 1; ; step++) {
      const { dir, files } = freshFolder();
      await (prepare ? prepare(files, dir) : seed(files));
      const output = await start({ dir, calls: [call], step, signal: "SIGKILL" }).ended;

      await recover?.(files);
      const { messages, summary } = await files.load(KEY, { aliases: ["old:1"] });
      expect(outcomes, `step ${step}`).toContain(`${text(messages)} ${summary}`);
      if (lines) expect(linesOf(dir), `step ${step}`).toBe(lines);
      await append(files, KEY, said("!")[0]);
      expect(text((await files.load(KEY)).messages), `step ${step}`).toBe(`${text(messages)}!`);

      if (output === "struck\n") continue;
      expect({ output, wasEverKilled: step > 3 }).toEqual({ output: "finished\n", wasEverKilled: true });
      return;
    }
  });
});

describe.concurrent("a writer that freezes, loses its lock and wakes", () => {
  const stale = [
    { name: "save", call: ["save", KEY, snapshot("abcde", { visibleFrom: 4, summary: "stale" })], steps: 5 },
    { name: "replace", call: ["save", KEY, snapshot("xy", { replace: true, summary: "S" })], steps: 6 },
    { name: "delete", call: ["delete", KEY], steps: 2 },
  ];

  it.for(stale)("changes nothing with the rest of its $name", async ({ call, steps }, { expect, onTestFinished }) => {
    for (let step = 1; step <= steps; step++) {
      const { dir, files } = freshFolder();
      await seed(files);
      // The first step only takes the lock.
      const { child, spoke, ended } = start({ dir, calls: [call], step: step + 1, signal: "SIGSTOP" });
      onTestFinished(() => void child.kill("SIGKILL"));
      await spoke;

      await files.save(KEY, async () => next);
      const contents = () => ["tg_1.jsonl", "tg_1.meta.json"].map((name) => readFileSync(join(dir, name), "utf8"));
      const before = contents();
      // Repeated, in case the first arrives before the child has stopped.
      const waking = setInterval(() => child.kill("SIGCONT"), 5);
      const output = await ended.finally(() => clearInterval(waking));

      expect(output, `step ${step}`).toBe("struck\nsession_lock_lost\n");
      expect(contents(), `step ${step}`).toEqual(before);
      expect(text((await files.load(KEY)).messages)).toBe("defg");
    }
  });
});

it("lets several processes append to one session at once", async ({ expect }) => {
  const { dir, files } = freshFolder();
  const writers = [..."wxyz"].map((letter) => start({ dir, calls: Array(15).fill(["append", KEY, said(letter)[0]]) }));
  expect(await Promise.all(writers.map(({ ended }) => ended))).toEqual(Array(4).fill("finished\n"));

  expect([...text((await files.load(KEY)).messages)].sort().join("")).toBe(
    [..."wxyz"].map((letter) => letter.repeat(15)).join(""),
  );
  expect(JSON.parse(readFileSync(join(dir, "tg_1.meta.json"), "utf8")).count).toBe(60);
  expect(readdirSync(join(dir, ".krill", "locks"), { recursive: true }).sort()).toEqual([
    expect.any(String),
    expect.stringMatching(/spare$/),
  ]);
});
