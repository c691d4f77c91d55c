// How Krill's cost grows with a turn's path, storage, workers, turns in flight, stored sessions, history and shards, and what it costs idle.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { sha256 } from "#core/protocol";
import { startSeaweed } from "../support/seaweed.ts";
import { type Model, measure, median, printTable, spread, warmUp } from "./harness.ts";
import { schedules } from "./schedules.ts";
import { startKrill } from "./systems.ts";
import { cpuMs, memoryMb } from "./usage.ts";

const LOAD = { sessions: 64 };
const keyOf = (chat: string) => `sk_v1_${sha256(`v=1|agent=main|channel=bench|account=default|chat=direct:${chat}`)}`;

/** Writes a session as PicoClaw would, with all but its last `visible` lines skipped. */
function storeSession(workspace: string, chat: string, lines: number, visible: number) {
  const key = keyOf(chat);
  const pair =
    '{"role":"user","content":"What is in notes.txt?"}\n{"role":"assistant","content":"It is a shopping list."}\n';
  mkdirSync(join(workspace, "sessions"), { recursive: true });
  writeFileSync(join(workspace, "sessions", `${key}.jsonl`), pair.repeat(lines / 2));
  const meta = { key, summary: "", skip: lines - visible, count: lines, aliases: [`agent:main:direct:${chat}`] };
  writeFileSync(join(workspace, "sessions", `${key}.meta.json`), JSON.stringify(meta));
}

/** Runs variants of Krill in alternating rounds, and prints each one's CPU per turn against the first's. */
async function variants(
  title: string,
  rounds: number,
  systems: Record<string, any>,
  load: (round: number, index: number) => object = () => LOAD,
) {
  const results = Object.keys(systems).map((): any[] => []);
  for (const system of Object.values(systems)) await warmUp(system);
  for (let round = 0; round < rounds; round++) {
    for (const [index, system] of Object.values(systems).entries())
      results[index].push(await measure(system, load(round, index)));
  }
  for (const system of Object.values(systems)) await system.close();
  const roles = Object.keys(results[0][0].cpuByRole);
  const rows = Object.keys(systems).map((name, index) => [
    name,
    spread(results[index].map(({ cpu }) => cpu)),
    spread(results[index].map(({ cpu }, round) => cpu / results[0][round].cpu)),
    ...roles.map((role) => median(results[index].map(({ cpuByRole }) => cpuByRole[role])).toFixed(2)),
  ]);
  printTable(title, [["", "CPU per turn, ms", "× the first", ...roles], ...rows]);
}

async function each(values: number[], start: (value: number) => Promise<any>) {
  const systems = {};
  for (const value of values) systems[`${value.toLocaleString("en")} `] = await start(value);
  return systems;
}

export const GROWTH: Record<string, (model: Model, options: { rounds: number }) => Promise<void>> = {
  /** People pause between messages, which the comparison's workload does not. */
  async paths(model, { rounds }) {
    const systems = {
      "Quick succession, read_file": await startKrill(model.url()),
      "Quick succession, append_file": await startKrill(model.url("append")),
      "Pauses of 1.5 s, read_file": await startKrill(model.url()),
      "Pauses of 1.5 s, append_file": await startKrill(model.url("append")),
    };
    const paused = { sessions: 128, turns: 5, pauseMs: 1500 };
    await variants("Paths through a turn", rounds, systems, (_round, index) => (index >= 2 ? paused : LOAD));
  },

  /** SeaweedFS stands for somebody else's machines, so its own CPU is not counted. */
  async storage(model, { rounds }) {
    const seaweed = await startSeaweed();
    const systems = {
      "Local disk": await startKrill(model.url()),
      S3: await startKrill(model.url(), { env: seaweed.env() }),
    };
    await variants("Where sessions and the prompt's files are", rounds, systems);
    await seaweed.stop();
  },

  async workers(model) {
    const SLOTS = 16;
    const rates: number[] = [];
    for (const workers of [1, 2, 4]) {
      const krill = await startKrill(model.url(1000), {
        services: { "turn-worker": workers },
        defaults: { max_parallel_turns: SLOTS },
      });
      await measure(krill, { sessions: SLOTS * workers, turns: 5 });
      rates.push((await measure(krill, { sessions: 2 * SLOTS * workers, turns: 5 })).perSecond);
      await krill.close();
    }
    const rows = rates.map((rate, index) => [2 ** index, rate.toFixed(1), (rate / rates[0]).toFixed(2)]);
    printTable(`Workers of ${SLOTS} slots, with a 1 s model`, [["Workers", "Turns/s", "× one"], ...rows]);
  },

  async "in-flight"(model) {
    const rows: (string | number)[][] = [];
    // Left alone on a large machine, V8 lets garbage pile up to several times the live heap.
    const env = { NODE_OPTIONS: "--max-old-space-size=352" };
    // A slow machine cannot start 5,000 turns before the first ones end, so the second row has a slower model.
    for (const { sessions, modelSec, turns } of [
      { sessions: 2400, modelSec: 5, turns: 4 },
      { sessions: 5000, modelSec: 30, turns: 1 },
    ]) {
      const krill = await startKrill(model.url(modelSec * 1000), { env, defaults: { max_parallel_turns: sessions } });
      await model.report();
      const { p50 } = await measure(krill, { sessions, turns });
      rows.push([
        sessions,
        modelSec,
        (await model.report()).mostOpen,
        (p50 / 1000).toFixed(1),
        memoryMb([krill.pids["turn-worker"]], "VmHWM").toFixed(0),
      ]);
      await krill.close();
    }
    printTable("Turns in flight on one worker", [
      ["Sessions", "Model, s", "Most turns open at once", "Median turn, s", "Worker's peak memory, MB"],
      ...rows,
    ]);
  },

  async stored(model, { rounds }) {
    const starts: (string | number)[][] = [];
    const systems = await each([1000, 100_000], async (count) => {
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
        if (session_key !== keyOf(`old-${index}`)) throw new Error(`The alias of old-${index} gave ${session_key}`);
        lookUps.push(performance.now() - began);
      }
      starts.push([count, ...first, median(lookUps).toFixed(2)]);
      return krill;
    });
    await variants("Sessions on disk", rounds, systems);
    printTable("A worker's start, and a session by its alias", [
      ["Sessions", "First start, s", "Later start, s", "Look-up, ms"],
      ...starts,
    ]);
  },

  async archived(model, { rounds }) {
    const load = { sessions: 16, turns: 40, name: "long" };
    const systems = await each([100, 100_000], async (lines) => {
      const krill = await startKrill(model.url(), {
        krill: { idle_evict_sec: 0.1 },
        defaults: { context_window: 10_000_000 },
      });
      for (let index = 0; index < load.sessions; index++)
        storeSession(krill.stack.workspace, `long-${index}`, lines, 20);
      await measure(krill, { ...load, turns: 1 }); // The first load of a PicoClaw file counts its lines.
      return krill;
    });
    await variants("Lines in a session's archive, loaded and written each round", rounds, systems, () => ({
      ...load,
      turns: 20,
    }));
  },

  async history(model, { rounds }) {
    const systems = await each([20, 100, 500], async (messages) => {
      const krill = await startKrill(model.url());
      for (let round = 0; round < rounds; round++) {
        for (let index = 0; index < 64; index++)
          storeSession(krill.stack.workspace, `round${round}-${index}`, messages, messages);
      }
      return krill;
    });
    await variants("Messages in the visible history at the start", rounds, systems, (round) => ({
      sessions: 64,
      name: `round${round}`,
    }));
  },

  async shards(model, { rounds }) {
    await variants(
      "Shards",
      rounds,
      await each([1, 4, 16], (shards) => startKrill(model.url(), { krill: { shards } })),
    );
  },

  schedules,

  async idle(model, { rounds }) {
    const SECONDS = 20;
    const krill = await startKrill(model.url());
    await measure(krill, { sessions: 1 });
    await sleep(40_000); // V8 tidies up for a while after any work.
    const groups = [...Object.entries<number>(krill.pids), ["all", Object.values(krill.pids)] as const];
    const used = () => groups.map(([, pids]) => cpuMs([pids].flat() as number[]));
    const percents: number[][] = [];
    while (percents.length < rounds) {
      const before = used();
      await sleep(SECONDS * 1000);
      percents.push(used().map((ms, index) => (ms - before[index]) / SECONDS / 10));
    }
    const rows = groups.map(([role, pids], index) => [
      role,
      spread(percents.map((round) => round[index])),
      memoryMb([pids].flat() as number[], "VmRSS").toFixed(0),
    ]);
    printTable("Idle, after one session", [["Process", "% of a core", "Resident, MB"], ...rows]);
    await krill.close();
  },
};
