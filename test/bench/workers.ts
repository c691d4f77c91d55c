// Four workers against one. Slots are few and the model is slow, so that slots limit and the machine's cores do not.
import { type Model, measure, type Options } from "./harness.ts";
import { startKrill } from "./systems.ts";
import { printTable } from "./tables.ts";
import { PIECES } from "./workload.mjs";

const SLOTS = 8;
const GAP_MS = 30;
const ANSWER_MS = PIECES * GAP_MS;

export async function workers(model: Model, { seconds }: Options) {
  const rows: (string | number)[][] = [];
  let ofOne: number | undefined;
  for (const count of [1, 4]) {
    const krill = await startKrill(model.url(GAP_MS), {
      services: { "turn-worker": count },
      defaults: { max_parallel_turns: SLOTS },
    });
    await model.report();
    // Twice as many sessions as slots, so a message always waits for each slot. The lead-in lets that queue settle.
    const load = { sessions: 2 * SLOTS * count, pauseMs: 0, rampMs: 2 * ANSWER_MS };
    const { perSecond, cores } = await measure(krill, load, seconds, 6 * ANSWER_MS);
    const { mostOpen } = await model.report();
    await krill.close();
    ofOne ??= perSecond;
    rows.push([count, perSecond.toFixed(2), (perSecond / ofOne).toFixed(2), mostOpen, cores.toFixed(2)]);
  }
  printTable(`Workers of ${SLOTS} slots, with answers that stream for ${ANSWER_MS / 1000} s`, [
    ["Workers", "Turns/s", "× one", "Most answers at once", "Cores busy"],
    ...rows,
  ]);
}
