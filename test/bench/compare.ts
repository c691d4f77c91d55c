// Krill beside the bare loop and three durable runtimes, all under the same load.
import { writeFileSync } from "node:fs";
import { chart } from "./chart.ts";
import {
  alternate,
  type Entrant,
  type Model,
  type Options,
  offeredPerSecond,
  type Result,
  type Round,
  takeTurns,
} from "./harness.ts";
import { type Setup, startInProcess, startKrill, startRestate, startWithPostgres } from "./systems.ts";
import { median, printTable, quantile, ratios, served, spread } from "./tables.ts";

export const PEERS: Record<string, (setup: Setup) => Promise<Entrant[]>> = {
  async restate(setup) {
    const system = await startRestate(setup);
    return [
      { name: "Restate", system },
      { name: "Restate, not streamed", system, load: () => ({ stream: false }) },
    ];
  },
  dbos: async (setup) => [{ name: "DBOS", system: await startWithPostgres("peers/dbos.mjs", setup) }],
  langgraph: async (setup) => [{ name: "LangGraph", system: await startWithPostgres("peers/langgraph.mjs", setup) }],
};

const cpu = (round: Round) => round.cpu;
const firstWord = (round: Round) => median(round.firstWords);
/** Of all rounds together, since one has few turns beyond its 95th percentile. */
const lateFirstWord = ({ rounds }: Result) =>
  quantile(
    rounds.flatMap(({ firstWords }) => firstWords),
    0.95,
  );

export async function compare(model: Model, options: Options & { peers: string[]; chart?: string }) {
  const krill = await startKrill(model.url());
  await takeTurns(krill, { sessions: 1 });
  // The others get the very prompt and tool definitions that Krill sent.
  const { messages, tools } = (await model.report()).first;
  const setup = { modelUrl: model.url(), workspace: krill.workspace, system: messages[0].content, tools };
  const entrants: Entrant[] = [
    { name: "Bare loop", system: await startInProcess("bare.mjs", setup) },
    { name: "Krill", system: krill },
  ];
  for (const peer of options.peers) entrants.push(...(await PEERS[peer](setup)));

  const results = await alternate(entrants, options);
  print(results, options);
  const bars = results.map(({ name, rounds }) => ({
    name,
    cpu: median(rounds.map(cpu)),
    firstWord: median(rounds.map(firstWord)),
  }));
  if (options.chart) writeFileSync(options.chart, chart(bars));
}

function print(results: Result[], { sessions, rounds }: Options) {
  const [bare, krill, ...peers] = results;
  printTable(`One turn: median of ${rounds} rounds (range)`, [
    ["System", "CPU per turn, ms", "× bare", "First word, ms", "× bare", "First word p95, ms", "× bare"],
    ...results.map((result) => [
      result.name,
      ...[cpu, firstWord].flatMap((figure) => [
        spread(result.rounds.map(figure), 1),
        spread(ratios(result, bare, figure)),
      ]),
      lateFirstWord(result).toFixed(1),
      (lateFirstWord(result) / lateFirstWord(bare)).toFixed(2),
    ]),
  ]);
  printTable(`The load: ${sessions} sessions, which offer ${offeredPerSecond(sessions).toFixed(1)} turns a second`, [
    ["System", "Load served", "Cores busy", "Updates heard per answer", "Memory, MB"],
    ...results.map((result) => [
      result.name,
      served(result),
      median(result.rounds.map(({ cores }) => cores)).toFixed(2),
      median(result.rounds.map(({ updates }) => updates)).toFixed(0),
      median(result.rounds.map(({ memory }) => memory)).toFixed(0),
    ]),
  ]);
  const roles = Object.keys(krill.rounds[0].cpuByRole);
  printTable("Krill's CPU per turn by process, ms", [
    roles,
    roles.map((role) => median(krill.rounds.map(({ cpuByRole }) => cpuByRole[role])).toFixed(2)),
  ]);
  if (peers.length === 0) return;
  printTable("Krill as a multiple of each peer: under 1 is ahead", [
    ["Peer", "CPU per turn", "First word"],
    ...peers.map((peer) => [peer.name, spread(ratios(krill, peer, cpu)), spread(ratios(krill, peer, firstWord))]),
  ]);
}
