import { QUEUES } from "#actor";
import { Engine } from "#engine";
import { listFlags, runService } from "#service";

await runService({
  name: "subturn",
  async start(runtime) {
    listFlags();
    const engine = await Engine.start(runtime);
    await engine.serve(QUEUES.subturns);
    await engine.serve(QUEUES.urgentSubturns);
    return engine;
  },
});
