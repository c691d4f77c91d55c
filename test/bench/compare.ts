// Krill beside the bare loop and three durable runtimes. The systems take turns, round by round, so that a slow
// minute of the machine falls on all of them.
import { type Model, measure, median, printTable, reheat, type System, spread, warmUp } from "./harness.ts";
import { startInProcess, startKrill, startRestate, startWithPostgres } from "./systems.ts";
import { memoryMb } from "./usage.ts";

const ALONE = { sessions: 20, concurrency: 1 };

export async function compare(model: Model, { rounds, peers }: { rounds: number; peers: boolean }) {
  const krill = await startKrill(model.url());
  await measure(krill, { sessions: 1 });
  // The others get the very prompt and tool definitions that Krill sent.
  const { messages, tools } = (await model.report()).first;
  const setup = { modelUrl: model.url(), workspace: krill.stack.workspace, system: messages[0].content, tools };

  const bare = await startInProcess("Bare loop", "bare.mjs", setup);
  const others: System[] = !peers
    ? []
    : [
        await startKrill(model.url(), { appendfsync: "always" }),
        await startRestate(setup),
        await startWithPostgres("DBOS", "peers/dbos.mjs", setup),
        await startWithPostgres("LangGraph", "peers/langgraph.mjs", setup),
      ];
  const results = [bare, krill, ...others].map((system) => ({
    system,
    alone: [] as any[],
    together: [] as any[],
    load: { sessions: 0 },
    memory: 0,
  }));

  console.error("Warming up");
  for (const result of results) result.load = await warmUp(result.system);
  for (let round = 1; round <= rounds; round++) {
    console.error(`Round ${round} of ${rounds}`);
    for (const result of results) {
      await reheat(result.system, result.load);
      result.together.push(await measure(result.system, result.load));
      result.memory = memoryMb(Object.values(result.system.pids), "Pss");
      result.alone.push(await measure(result.system, ALONE));
    }
  }
  for (const { system } of results.toReversed()) await system.close();

  const series = ({ alone, together }) => ({
    p50: alone.map(({ p50 }) => p50),
    p99: alone.map(({ p99 }) => p99),
    perSecond: together.map(({ perSecond }) => perSecond),
    cpu: together.map(({ cpu }) => cpu),
  });
  const [yardstick, ours] = results.map(series);
  const ratios = (values: number[], base: number[]) => values.map((value, round) => value / base[round]);
  printTable(`One turn: median of ${rounds} rounds (range)`, [
    ["System", "p50 alone, ms", "× bare", "p99 alone, ms", "Turns/s at 64", "CPU per turn, ms", "× bare", "Memory, MB"],
    ...results.map((result) => {
      const { p50, p99, perSecond, cpu } = series(result);
      const cells = [
        spread(p50),
        spread(ratios(p50, yardstick.p50)),
        spread(p99, 1),
        spread(perSecond, 0),
        spread(cpu),
        spread(ratios(cpu, yardstick.cpu)),
      ];
      return [result.system.name, ...cells, result.memory.toFixed(0)];
    }),
  ]);
  const roles = Object.keys(krill.pids);
  printTable("Krill's CPU per turn by process, ms", [
    roles,
    roles.map((role) => median(results[1].together.map(({ cpuByRole }) => cpuByRole[role])).toFixed(2)),
  ]);

  const [best] = results.slice(3).toSorted((a, b) => median(series(b).perSecond) - median(series(a).perSecond));
  if (best)
    console.log(
      `\nTurns per second against the best durable peer (${best.system.name}): ${spread(ratios(ours.perSecond, series(best).perSecond))} ×`,
    );
  return results.map((result) => ({
    name: result.system.name,
    cpu: median(series(result).cpu),
    p50: median(series(result).p50),
  }));
}
