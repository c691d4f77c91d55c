import { QUEUES } from "#infra/redis";
import { Engine } from "#runtime/engine";
import { listFlags, runService } from "#runtime/process";
import { migrateLegacySessions, requireSessionsMoved } from "./migrate.ts";
import { serveShards } from "./shards.ts";

await runService({
  name: "turn-worker",
  async start(runtime) {
    const { shards } = listFlags("shards");
    await requireSessionsMoved(runtime).catch(async (error: unknown) => {
      await runtime.fleet.leave(); // The remedy needs every service to be gone.
      throw error;
    });
    const engine = await Engine.start(runtime);
    await migrateLegacySessions(runtime);
    await serveShards(runtime, engine, shards);
    await engine.serve(QUEUES.urgentTurns);
    await engine.serve(QUEUES.background);
    return engine;
  },
});
