import { randomUUID } from "node:crypto";
import { HookManager } from "#agent/hooks";
import { checkPrices, Provider } from "#agent/models";
import { builtinSpecs } from "#agent/tools";
import type { Settings } from "#core/config";
import { TokenCalibration, Workspaces } from "#core/context";
import type { TurnEnvironment } from "#core/turn";
import { Launcher } from "#infra/sandbox";
import { MediaStore, openRecords } from "#infra/storage";
import { PersonIndex } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { RequestKeeper } from "#runtime/requests";
import { Ledger } from "#runtime/usage";
import { RedisModelHealth } from "./model-health.ts";
import { RemoteWorkspace } from "./remote-workspace.ts";
import { Toolset } from "./toolset.ts";

/** All that steps can use. What depends on the config is built again by `/reload`. */
export interface TurnServices extends Pick<Runtime, "log" | "bus" | "counters" | "archives" | "fleet"> {
  settings: Settings;
  env: TurnEnvironment;
  workspaces: Workspaces;
  /** Only where this worker has no shared disk. */
  remoteWorkspace?: RemoteWorkspace;
  calibration: TokenCalibration;
  provider: Provider;
  requests: RequestKeeper;
  hooks: HookManager;
  media: MediaStore;
  toolset: Toolset;
  personIndex: PersonIndex;
  close(): Promise<void>;
}

/** The services that a function uses. */
export type Services<Name extends keyof TurnServices> = Pick<TurnServices, Name>;

export async function openTurnServices(
  runtime: Pick<
    Runtime,
    "log" | "bus" | "counters" | "archives" | "fleet" | "redis" | "nudges" | "store" | "settings" | "id"
  >,
  settings: Settings,
): Promise<TurnServices> {
  const { log, bus, redis, counters, archives, fleet } = runtime;
  const { redact } = runtime.settings;
  await checkPrices(settings.config);
  const launcher = await Launcher.create(settings, log);
  const hooks = await HookManager.start({
    settings,
    launcher,
    log,
    request: async (subject, body, timeout) => (await bus.nats.request(subject, body, { timeout })).string(),
    publish: (subject, body) => bus.publishBestEffort(subject, body),
  });
  const media = new MediaStore(settings);
  const remoteWorkspace = settings.storageUrl ? new RemoteWorkspace(runtime, media) : undefined;
  const workspaces = new Workspaces(settings, log, remoteWorkspace);
  const toolset = new Toolset(runtime, settings.config, workspaces, builtinSpecs({ settings, launcher, media, log }));
  const requests = new RequestKeeper(runtime, { enabled: settings.config.krill.keep_requests, redact });
  const ledger = new Ledger(runtime);
  return {
    log,
    bus,
    counters,
    archives,
    fleet,
    settings,
    // Any worker may read a time that another stored, so all use one clock.
    env: { config: settings.config, now: () => fleet.clock.now(), newId: randomUUID, redact },
    workspaces,
    remoteWorkspace,
    calibration: new TokenCalibration(),
    provider: new Provider({ launcher, health: new RedisModelHealth(redis), log, redact, meter: ledger }),
    requests,
    hooks,
    media,
    toolset,
    personIndex: new PersonIndex(openRecords(settings)),
    async close(): Promise<void> {
      toolset.close();
      await Promise.all([hooks.close(), requests.close(), ledger.close()]);
    },
  };
}
