import { execFileSync, spawnSync } from "node:child_process";
import { statSync } from "node:fs";
import { cpus, networkInterfaces } from "node:os";
import { parseArgs } from "node:util";
import { serverProgram } from "../../services/cli/brokers/start.ts";
import { compare, PEERS } from "./compare.ts";
import { followers } from "./followers.ts";
import { archived, history, shards, storage, stored } from "./growth.ts";
import { here, startModel } from "./harness.ts";
import { idle } from "./idle.ts";
import { inFlight } from "./in-flight.ts";
import { schedules } from "./schedules.ts";
import { findPostgres } from "./systems.ts";
import { workers } from "./workers.ts";

const PARTS = {
  compare,
  workers,
  "in-flight": inFlight,
  followers,
  storage,
  idle,
  schedules,
  history,
  archived,
  stored,
  shards,
};

/** Each option's default, least value and meaning. */
const NUMBERS = {
  sessions: [24, 1, "People who chat at once. Each offers 0.4 turns a second."],
  rounds: [3, 1, "Measured rounds of each system"],
  seconds: [12, 1, "Length of a round"],
  "warm-up": [15, 0, "Seconds of load without pauses that each system gets first"],
  turns: [2000, 1, "For in-flight: turns at once"],
  "heap-mb": [352, 0, "For in-flight: the cap on each service's heap, or 0 for none"],
  followers: [1000, 1, "For followers: how many"],
} as const;

/** Where a part's defaults differ. With more sessions, Restate would fill a slow machine's two cores. */
const DEFAULTS: Record<string, Partial<Record<keyof typeof NUMBERS, number>>> = {
  compare: { sessions: 12 },
  followers: { seconds: 8 },
  storage: { seconds: 8, "warm-up": 10 },
  idle: { seconds: 20 },
  schedules: { seconds: 20 },
};

const USAGE = `npm run bench -- [PART ...] [OPTION ...]

It runs on Linux. The parts are ${Object.keys(PARTS).join(", ")}. The default is compare.

${Object.entries(NUMBERS)
  .map(([name, [usual, , meaning]]) => `  ${`--${name} ${usual}`.padEnd(18)}${meaning}`)
  .join("\n")}
  --peers LIST      For compare: some of ${Object.keys(PEERS)}, or none
  --chart FILE      For compare: draws the results as SVG

Other defaults:
${Object.entries(DEFAULTS)
  .map(
    ([part, numbers]) =>
      `  ${part.padEnd(18)}${Object.entries(numbers)
        .map(([name, value]) => `--${name} ${value}`)
        .join(" ")}`,
  )
  .join("\n")}`;

function refuse(problem: string): never {
  console.error(`${problem}\n\n${USAGE}`);
  process.exit(1);
}

function readArguments() {
  const names = [...Object.keys(NUMBERS), "peers", "chart"];
  try {
    const options = Object.fromEntries(names.map((name) => [name, { type: "string" } as const]));
    return parseArgs({ allowPositionals: true, options });
  } catch (error) {
    refuse((error as Error).message);
  }
}

const { values, positionals } = readArguments();
const parts = positionals.length > 0 ? positionals : ["compare"];
const peers = values.peers === "none" ? [] : (values.peers?.split(",") ?? Object.keys(PEERS));
if (process.platform !== "linux") refuse("This is not Linux.");
for (const part of parts) if (!Object.hasOwn(PARTS, part)) refuse(`There is no part "${part}".`);
for (const peer of peers) if (!Object.hasOwn(PEERS, peer)) refuse(`There is no peer "${peer}".`);

function number(part: string, name: keyof typeof NUMBERS) {
  const [usual, least] = NUMBERS[name];
  const value = Number(values[name] ?? DEFAULTS[part]?.[name] ?? usual);
  return Number.isInteger(value) && value >= least ? value : refuse(`--${name} takes a whole number from ${least}.`);
}

const options = parts.map((part) => ({
  sessions: number(part, "sessions"),
  rounds: number(part, "rounds"),
  seconds: number(part, "seconds"),
  warmUp: number(part, "warm-up"),
  turns: number(part, "turns"),
  heapMb: number(part, "heap-mb"),
  followers: number(part, "followers"),
  peers,
  chart: values.chart,
}));

// Fetch what is needed, then run again where there is only loopback: Restate's server would look for updates.
if (!process.env.BENCH_ISOLATED) {
  for (const kind of ["redis", "nats"] as const) await serverProgram(kind, console.error);
  if (parts.includes("compare") && peers.length > 0) {
    await findPostgres();
    const changedAt = (path: string) => statSync(here(path), { throwIfNoEntry: false })?.mtimeMs ?? 0;
    if (changedAt("peers/node_modules/.package-lock.json") < changedAt("peers/package-lock.json")) {
      execFileSync("npm", ["ci", "--ignore-scripts", "--no-audit", "--no-fund"], {
        cwd: here("peers"),
        stdio: ["ignore", 2, 2],
      });
    }
  }
  const inside = [
    "sh",
    "-c",
    'PATH="$PATH:/usr/sbin:/sbin"; ip link set lo up && exec "$@"',
    "sh",
    here("../../node_modules/.bin/jiti"),
    ...process.argv.slice(1),
  ];
  const { status } = spawnSync("unshare", ["--map-root-user", "--net", ...inside], {
    stdio: "inherit",
    env: { ...process.env, BENCH_ISOLATED: "1" },
  });
  process.exit(status ?? 1);
}

console.log(
  `${cpus().length} × ${cpus()[0].model}, Node ${process.versions.node}, interfaces: ${Object.keys(networkInterfaces())}`,
);
const model = await startModel();
for (const [index, part] of parts.entries()) await PARTS[part](model, options[index]);
model.close();
