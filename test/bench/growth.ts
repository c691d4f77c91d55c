// How the cost of Krill's turn changes with its storage, the sessions stored, their archives and histories, and shards.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startSeaweed } from "../support/seaweed.ts";
import { alternate, type Entrant, type Model, type Options, takeTurns } from "./harness.ts";
import { sessionKeyOf, startKrill } from "./systems.ts";
import { median, printCpuByProcess, printTable } from "./tables.ts";

/** Long enough that no history is cut to fit. */
const WHOLE_HISTORY = { context_window: 10_000_000 };

/** Writes a session as PicoClaw would, with all but its last `visible` lines skipped. */
function storeSession(workspace: string, chat: string, lines: number, visible: number) {
  const key = sessionKeyOf(chat);
  const pair =
    '{"role":"user","content":"What is in notes.txt?"}\n{"role":"assistant","content":"It is a shopping list."}\n';
  mkdirSync(join(workspace, "sessions"), { recursive: true });
  writeFileSync(join(workspace, "sessions", `${key}.jsonl`), pair.repeat(lines / 2));
  const meta = { key, summary: "", skip: lines - visible, count: lines, aliases: [`agent:main:direct:${chat}`] };
  writeFileSync(join(workspace, "sessions", `${key}.meta.json`), JSON.stringify(meta));
}

async function entrantsFor(values: number[], start: (value: number) => Promise<Omit<Entrant, "name">>) {
  const entrants: Entrant[] = [];
  for (const value of values) entrants.push({ name: value.toLocaleString("en"), ...(await start(value)) });
  return entrants;
}

/** SeaweedFS stands for somebody else's machines, so its own CPU is not counted. */
export async function storage(model: Model, options: Options) {
  const seaweed = await startSeaweed();
  const entrants = [
    { name: "Local disk", system: await startKrill(model.url()) },
    { name: "S3", system: await startKrill(model.url(), { env: seaweed.env() }) },
  ];
  printCpuByProcess("Where sessions and the prompt's files are", await alternate(entrants, options));
  await seaweed.stop();
}

export async function stored(model: Model, options: Options) {
  const starts: (string | number)[][] = [];
  const entrants = await entrantsFor([1000, 100_000], async (count) => {
    const krill = await startKrill(model.url());
    for (let index = 0; index < count; index++) storeSession(krill.stack.workspace, `old-${index}`, 2, 2);
    const timeStart = async () => {
      const began = performance.now();
      const worker = await krill.stack.start("turn-worker");
      const seconds = (performance.now() - began) / 1000;
      await worker.stop();
      return seconds.toFixed(1);
    };
    const first = [await timeStart(), await timeStart()];
    const lookUps: number[] = [];
    for (let index = 0; index < 200; index++) {
      const began = performance.now();
      const { session_key } = await krill.stack.control("session", { session_key: `agent:main:direct:old-${index}` });
      if (session_key !== sessionKeyOf(`old-${index}`))
        throw new Error(`The alias of old-${index} gave ${session_key}`);
      lookUps.push(performance.now() - began);
    }
    starts.push([count, ...first, median(lookUps).toFixed(2)]);
    return { system: krill };
  });
  printCpuByProcess("Sessions on disk", await alternate(entrants, options));
  printTable("A worker's start, and a session by its alias", [
    ["Sessions", "First start, s", "Later start, s", "Look-up, ms"],
    ...starts,
  ]);
}

export async function archived(model: Model, options: Options) {
  const load = { sessions: options.sessions, chats: "long" };
  const entrants = await entrantsFor([100, 100_000], async (lines) => {
    const system = await startKrill(model.url(), { krill: { idle_evict_sec: 0.1 }, defaults: WHOLE_HISTORY });
    for (let index = 0; index < load.sessions; index++) storeSession(system.workspace, `long-${index}`, lines, 20);
    await takeTurns(system, { ...load, turns: 1 }); // The first load of a PicoClaw file counts its lines.
    return { system, load: () => load };
  });
  printCpuByProcess(
    "Lines in the archive of a session that is evicted in each pause",
    await alternate(entrants, options),
  );
}

export async function history(model: Model, options: Options) {
  const entrants = await entrantsFor([20, 100, 500], async (messages) => {
    const system = await startKrill(model.url(), { defaults: WHOLE_HISTORY });
    for (let round = 0; round < options.rounds; round++) {
      for (let index = 0; index < options.sessions; index++)
        storeSession(system.workspace, `round${round}-${index}`, messages, messages);
    }
    return { system, load: (round: number) => ({ chats: `round${round}` }) };
  });
  printCpuByProcess("Messages in the visible history at the start of a round", await alternate(entrants, options));
}

export async function shards(model: Model, options: Options) {
  const entrants = await entrantsFor([1, 16], async (shards) => ({
    system: await startKrill(model.url(), { krill: { shards } }),
  }));
  printCpuByProcess("Shards", await alternate(entrants, options));
}
