import { mkdir } from "node:fs/promises";
import { listAgents, type Settings } from "#config";
import { Launcher } from "#isolation";
import { MediaStore } from "#media";
import { HEARTBEAT_MS, persist, publishCatalog, type Runtime } from "#service";
import { Toolbox } from "#tools";

export interface Workbench {
  settings: Settings;
  toolbox: Toolbox;
  close(): Promise<void>;
}

/** Opens the tools that the config names, and keeps the turn-workers told of them. */
export async function openWorkbench(runtime: Runtime, settings: Settings): Promise<Workbench> {
  const { log } = runtime;
  for (const { workspace } of listAgents(settings.config)) await mkdir(workspace, { recursive: true });
  const launcher = await Launcher.create(settings, log);
  const announce = (overwrite: boolean): Promise<void> =>
    publishCatalog(runtime, { tools: toolbox.catalog(), mcpServers: toolbox.mcpServers() }, { overwrite });
  const onChange = (): void => void announce(true).catch(() => {});
  const toolbox = await Toolbox.open({ settings, launcher, media: new MediaStore(settings), log, onChange });

  await persist(log, "publish the tool catalogue", () => announce(true));
  // Puts it back if Redis has lost it.
  const timer = setInterval(
    () => runtime.redis.status === "ready" && announce(false).catch(() => {}),
    3 * HEARTBEAT_MS,
  );
  return {
    settings,
    toolbox,
    async close(): Promise<void> {
      clearInterval(timer);
      await toolbox.close();
    },
  };
}
