// npm run bench -- [part ...] [--rounds 5] [--no-peers] [--chart FILE]
import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { cpus, networkInterfaces } from "node:os";
import { parseArgs } from "node:util";
import { serverProgram } from "../../services/cli/brokers/start.ts";
import { chart } from "./chart.ts";
import { compare } from "./compare.ts";
import { GROWTH } from "./growth.ts";
import { here, startModel } from "./harness.ts";
import { findPostgres } from "./systems.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: "string", default: "5" }, "no-peers": { type: "boolean" }, chart: { type: "string" } },
});
const known = ["compare", ...Object.keys(GROWTH)];
const parts = positionals.length > 0 ? positionals : known;
if (process.platform !== "linux" || !parts.every((part) => known.includes(part))) {
  console.error(`The benchmark runs on Linux. Its parts are: ${known.join(", ")}.`);
  process.exit(1);
}
const options = { rounds: Number(values.rounds), peers: parts.includes("compare") && !values["no-peers"] };

// Fetch what is needed, then run again where there is only loopback: Restate's server would look for updates.
if (!process.env.BENCH_ISOLATED) {
  for (const kind of ["redis", "nats"] as const) await serverProgram(kind, console.error);
  if (options.peers) await findPostgres();
  if (options.peers && !existsSync(here("peers/node_modules"))) {
    execFileSync("npm", ["ci", "--ignore-scripts", "--no-audit", "--no-fund"], {
      cwd: here("peers"),
      stdio: ["ignore", 2, 2],
    });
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
for (const part of parts) {
  if (part !== "compare") await GROWTH[part](model, options);
  else {
    const results = await compare(model, options);
    if (values.chart) writeFileSync(values.chart, chart(results));
  }
}
model.close();
