// Tools whose side effect is a line in a file. It is written first, so a run that is cut off has had its effect.
import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { defineTool, z } from "krill/extend";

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
