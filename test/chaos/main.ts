import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { Command, InvalidArgumentError, Option } from "commander";
import findBrokers from "../support/global-setup.ts";
import { runChaos } from "./chaos.ts";
import { FAULTS } from "./faults.ts";
import { enterOwnNetwork } from "./hosts.ts";
import { buildMutant, MUTANTS } from "./mutants.ts";

function count(text: string) {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("Give a whole number.");
  return Number(text);
}

function commandIn(folder: string) {
  const bin = resolve(folder, "dist/krill.js");
  if (!existsSync(bin)) throw new InvalidArgumentError("It has no dist/krill.js. Run `npm ci` there first.");
  return bin;
}

const { mutant, build, ...options } = new Command("npm run chaos --")
  .description("Runs Krill under load and faults, and exits with 1 if it broke a promise.")
  .option("--seed <n>", "fixes the messages and the faults, though not their timing", count, Date.now() % 1_000_000)
  .option("--messages <n>", "messages to send", count, 10_000)
  .option("--faults <n>", "faults to inject", count, 100)
  .option("--people <n>", "chats that are open at once", count, 32)
  .addOption(new Option("--kinds <kind...>", "only these faults").choices(Object.keys(FAULTS)))
  .addOption(new Option("--mutant <name>", "run a build that lacks a safeguard").choices(Object.keys(MUTANTS)))
  .addOption(new Option("--build <folder>", "run another checkout's build").argParser(commandIn).conflicts("mutant"))
  .option("--hosts", "put the services in network namespaces and homes of their own, on S3, with partitions")
  .option("--logs <file>", "add the services' logs to this file")
  .parse()
  .opts<any>();

const say = (line: string) => console.log(`${new Date().toISOString().slice(11, 23)} ${line}`);

process.env.WAIT_MS ??= "120000"; // A busy machine starts a service slowly.
await findBrokers();
if (options.hosts) enterOwnNetwork(fileURLToPath(import.meta.url));
say(`seed ${options.seed}`);
const mutated = mutant && buildMutant(mutant);
const { violations, figures } = await runChaos({
  ...options,
  bin: mutated?.bin ?? build,
  large: true,
  schedules: !build,
  usage: !build,
  faultsAtOnce: 2,
  patienceMs: 120_000,
  onFault: (kind, number, { sent }) => say(`fault ${number}/${options.faults} at message ${sent}: ${kind}`),
  onViolation: (kind, text) => say(`VIOLATION ${kind} ${text}`),
}).finally(() => mutated?.remove());

console.table(figures);
const found = Object.entries(violations).map(([kind, cases]) => `${cases.length} ${kind}`);
console.log(`Violations: ${found.join(", ") || "none"}`);
const complete = figures.messages === options.messages && figures.faults === options.faults && figures.crashes === 0;
process.exit(found.length === 0 && complete ? 0 : 1);
