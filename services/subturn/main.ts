import { QUEUES } from "#infra/redis";
import { Engine } from "#runtime/engine";
import { listFlags, runService } from "#runtime/process";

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
