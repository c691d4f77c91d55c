import { QUEUES } from "#infra/redis";
import { listFlags, Reloadable, runService } from "#runtime/process";
import { CallJob, runCall } from "./run-call.ts";
import { openWorkbench } from "./workbench.ts";

await runService({
  name: "tool-executor",
  async start(runtime) {
    listFlags();
    const { settings, fleet } = runtime;
    const benches = await Reloadable.open(settings.current, (current) => openWorkbench(runtime, current));
    settings.onReload((current) => benches.reload(current));

    const calls = runtime.consumer(CallJob, settings.current.config.krill.max_parallel_tools, async (job) => {
      await settings.steady;
      await benches.use((bench) => runCall(runtime, bench, job));
    });
    fleet.active = () => calls.busy;
    await calls.serve(QUEUES.tools);

    return {
      async close() {
        await calls.close();
        await benches.close();
      },
    };
  },
});
