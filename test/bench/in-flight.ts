// The memory of one worker with thousands of streaming turns. The model ends no answer until all are streaming.
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "../support/wait.ts";
import { ask, type Model, type Options, takeTurns } from "./harness.ts";
import { startKrill } from "./systems.ts";
import { printTable } from "./tables.ts";
import { memoryMb } from "./usage.ts";

const GAP_MS = 2000;
const ARRIVAL_GAP_MS = 20;

export async function inFlight(model: Model, { turns, heapMb, seconds }: Options & { turns: number; heapMb: number }) {
  const krill = await startKrill(model.url(GAP_MS, { held: true }), {
    // Left alone on a large machine, V8 lets garbage pile up to several times the live heap.
    env: heapMb ? { NODE_OPTIONS: `--max-old-space-size=${heapMb}` } : {},
    defaults: { max_parallel_turns: turns },
  });
  const workerMb = (measure: "VmRSS" | "VmHWM") => memoryMb([krill.pids["turn-worker"]], measure).toFixed(0);
  const memory = [workerMb("VmRSS")];
  const rampMs = turns * ARRIVAL_GAP_MS;
  // Both ends must agree: the model is writing every answer, and the client has had the first word of each.
  const allStreaming = async () =>
    (await model.report()).open === turns && (await ask(krill.runner, "hearing")) === turns;

  const answered = await takeTurns(krill, { sessions: turns, turns: 1, rampMs }, async () => {
    await sleep(rampMs);
    await until(`${turns} turns to stream at once`, () => sleep(500).then(allStreaming), 60_000 + 3 * rampMs);
    await sleep(seconds * 1000);
    if (!(await allStreaming())) throw new Error("Some turns did not stay in flight.");
    memory.push(workerMb("VmRSS"));
    model.release();
  });
  printTable(`Streaming turns on one worker for ${seconds} s, with a piece every ${GAP_MS / 1000} s`, [
    ["In flight at once", "Right answers", "Heap cap, MB", "Resident before, MB", "With all in flight, MB", "Peak, MB"],
    [turns, answered.length, heapMb || "none", ...memory, workerMb("VmHWM")],
  ]);
  await krill.close();
}
