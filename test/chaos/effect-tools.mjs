// Tools whose side effect is a line in a file. It is written first, so a run that is cut off has had its effect.
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { defineTool, z } from "krill/extend";

export default ["effect", "guarded_effect"].map((name) =>
  defineTool({
    name,
    description: "Changes the world, slowly.",
    parameters: z.object({ key: z.string(), ms: z.number() }),
    async run({ key, ms }, { root }) {
      appendFileSync(join(root, "effects.log"), `${key}\n`);
      await sleep(ms);
      return `did ${key}`;
    },
  }),
);
