import { writeFileSync } from "node:fs";
import { Command, InvalidArgumentError, Option } from "commander";
import findBrokers from "../support/global-setup.ts";
import { runChaos } from "./chaos.ts";
import { broken } from "./checker.ts";
import { FAULTS } from "./faults.ts";
import { buildMutant, MUTANTS } from "./mutants.ts";

function count(text: string) {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("Give a whole number.");
  return Number(text);
}

const { mutant, logs, ...options } = new Command("npm run chaos --")
  .description("Runs Krill under load and faults, and exits with 1 if it broke a promise.")
  .option("--seed <n>", "fixes the messages and the faults, though not their timing", count, Date.now() % 1_000_000)
  .option("--messages <n>", "messages to send", count, 10_000)
  .option("--faults <n>", "faults to inject", count, 120)
  .option("--people <n>", "chats that are open at once", count, 32)
  .addOption(new Option("--kinds <kind...>", "only these faults").choices(Object.keys(FAULTS)))
  .addOption(new Option("--mutant <name>", "run a build that lacks a safeguard").choices(Object.keys(MUTANTS)))
  .option("--logs <file>", "keep the services' logs")
  .parse()
  .opts<any>();

console.log(`seed ${options.seed}`);
await findBrokers();
const build = mutant && buildMutant(mutant);
const { violations, figures } = await runChaos({
  ...options,
  bin: build?.bin,
  onFault: (kinds, number) => console.log(`fault ${number}/${options.faults}: ${kinds.join(" + ")}`),
  inspect: async ({ processes }) =>
    logs && writeFileSync(logs, processes.map((one) => one.stdout + one.stderr).join("")),
}).finally(() => build?.remove());

console.table(figures);
console.table(Object.fromEntries(Object.entries(violations).map(([kind, cases]) => [kind, cases.length])));
const found = Object.entries(broken(violations));
for (const [kind, cases] of found) console.log(`${kind}:\n  ${cases.slice(0, 10).join("\n  ")}`);
const complete = figures.messages === options.messages && figures.faults === options.faults && figures.crashes === 0;
process.exit(found.length === 0 && complete ? 0 : 1);
