// What a deployment costs while nobody talks to it.
import { setTimeout as sleep } from "node:timers/promises";
import { type Model, type Options, takeTurns } from "./harness.ts";
import { startKrill } from "./systems.ts";
import { printTable, spread } from "./tables.ts";
import { cpuMs, memoryMb } from "./usage.ts";

/** V8 tidies up for a while after any work. */
const REST_MS = 40_000;

/** For each group of processes, the percent of a core that it uses in each round. */
export async function idlePercents(groups: number[][], { rounds, seconds }: Options) {
  await sleep(REST_MS);
  const percents = groups.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    const before = groups.map(cpuMs);
    await sleep(seconds * 1000);
    for (const [index, pids] of groups.entries()) percents[index].push((cpuMs(pids) - before[index]) / seconds / 10);
  }
  return percents;
}

export async function idle(model: Model, options: Options) {
  const krill = await startKrill(model.url());
  await takeTurns(krill, { sessions: 1 });
  const pids = Object.values<number>(krill.pids);
  const groups = [...pids.map((pid) => [pid]), pids];
  const percents = await idlePercents(groups, options);
  const rows = [...Object.keys(krill.pids), "all"].map((role, index) => [
    role,
    spread(percents[index]),
    memoryMb(groups[index], "VmRSS").toFixed(0),
  ]);
  printTable("Idle, after one turn", [["Process", "% of a core", "Resident, MB"], ...rows]);
  await krill.close();
}
