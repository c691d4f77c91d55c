// Tools whose side effect is a line in a file. It is written first, so a run that is cut off has had its effect.
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { defineTool, z } from "krill/extend";

// An overloaded machine can freeze an executor as a signal does. Linux counts the time for which a thread was ready
// and got no core, so a pause that Krill causes by its own work or waiting is not recorded.
const SCHEDULER_FIGURES = "/proc/thread-self/schedstat";
const LEAST_FREEZE_MS = 1000;

if (existsSync(SCHEDULER_FIGURES)) {
  const look = () => ({
    at: performance.timeOrigin + performance.now(), // The fault `wrong-clock` leaves this clock alone.
    deniedMs: Number(readFileSync(SCHEDULER_FIGURES, "utf8").split(" ")[1]) / 1e6,
  });
  let last = look();
  setInterval(() => {
    const now = look();
    if (now.deniedMs - last.deniedMs >= LEAST_FREEZE_MS) {
      appendFileSync(process.env.CHAOS_EFFECTS, `frozen ${process.pid} ${last.at} ${now.at}\n`);
    }
    last = now;
  }, 100).unref();
}

export default ["effect", "guarded_effect"].map((name) =>
  defineTool({
    name,
    description: "Changes the world, slowly.",
    parameters: z.object({
      key: z.string(),
      ms: z.number(),
      lines: z.number().optional(),
      data: z.string().optional(),
    }),
    async run({ key, ms, lines = 0 }) {
      appendFileSync(process.env.CHAOS_EFFECTS, `${key} ${process.pid}\n`);
      await sleep(ms);
      return `did ${key}${"\na line of output".repeat(lines)}`;
    },
  }),
);
