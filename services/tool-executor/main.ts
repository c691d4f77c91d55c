import { BackgroundJobs, killSessionJobs } from "#agent/tools";
import { QUEUES } from "#infra/redis";
import { Erasure, ErasureJob } from "#runtime/admin";
import { listFlags, Reloadable, runService } from "#runtime/process";
import { Scheduler } from "#runtime/schedules";
import { CallJob, runCall } from "./run-call.ts";
import { serveWorkspace } from "./serve-workspace.ts";
import { openToolServices, runScheduledCommand } from "./tool-services.ts";

await runService({
  name: "tool-executor",
  async start(runtime) {
    listFlags();
    const { settings, fleet } = runtime;
    const jobs = new BackgroundJobs(runtime);
    const toolServices = await Reloadable.open(settings, (current) => openToolServices(runtime, current, jobs));

    const calls = runtime.consumer(CallJob, settings.current.config.krill.max_parallel_tools, async (job) => {
      await settings.steady;
      await toolServices.use((services) => runCall(runtime, services, job));
    });
    fleet.active = () => calls.busy;
    await calls.serve(QUEUES.tools);
    const erasures = runtime.consumer(ErasureJob, 4, async (job) => {
      await new Erasure(runtime, job, (session) => killSessionJobs(runtime.redis, session)).run();
      await toolServices.current.mediaCopies?.prune();
    });
    await erasures.serve(QUEUES.erasures);
    const scheduler = new Scheduler(runtime, (command, origin, id) =>
      toolServices.use((services) => runScheduledCommand(services, { command, origin, id }, runtime.overdue)),
    );
    const workspace = settings.current.storageUrl ? await serveWorkspace(runtime, toolServices) : undefined;

    return {
      async close() {
        await Promise.all([calls.close(), erasures.close(), scheduler.close()]);
        await workspace?.close();
        await jobs.close();
        await toolServices.close();
      },
    };
  },
});
