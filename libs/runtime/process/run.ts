import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { loadConfig } from "#core/config";
import { errorText, KrillError } from "#core/protocol";
import { createLogger, startTracing, stopTracing } from "#infra/telemetry";
import { stuckOperation } from "#runtime/retry";
import { HttpPort } from "./http.ts";
import { measureLevels } from "./levels.ts";
import { LiveSettings } from "./live-settings.ts";
import { openRuntime, type Runtime } from "./runtime.ts";

/** After the drain time, how long handing over may take before the process exits regardless. */
const HAND_OVER_MS = 5000;
const CUT_OFF_SEC = 3;

/** What keeps a service from doing its job: for each name that `/readyz` shows, the cause, if there is one. */
export type Faults = Record<string, string | undefined>;

export interface Service {
  faults?(): Faults;
  /** Stops taking work, and resolves when what is in hand is finished or handed over. */
  close(): Promise<void>;
}

export interface ServiceDefinition {
  name: string;
  defaultPort?: number;
  start(runtime: Runtime): Promise<Service>;
}

export function shutdownSignal(): Promise<void> {
  return new Promise((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => resolve());
    // Under `krill up`, a closed channel means that the supervisor is gone.
    if (process.channel) process.on("disconnect", resolve);
  });
}

/** The life of a service's process: read the config, connect, serve until signalled, drain, exit. */
export async function runService({ name, defaultPort, start }: ServiceDefinition): Promise<never> {
  let log = createLogger(name);
  const signalled = shutdownSignal();
  try {
    const settings = new LiveSettings(await loadConfig());
    const { config, warnings } = settings.current;
    log = createLogger(name, { level: config.gateway.log_level, redact: settings.redact });
    for (const warning of warnings) log.warn(warning);

    const [draining, overdue] = [new AbortController(), new AbortController()];
    setMaxListeners(0, draining.signal, overdue.signal);
    const http = await HttpPort.open(process.env, defaultPort, log);
    await startTracing(name, log, settings.redact);
    const context = { name, log, settings, http, draining: draining.signal, overdue: overdue.signal };
    const runtime = await Promise.race([openRuntime(context), signalled]);
    if (!runtime) process.exit(0); // Signalled while waiting for the brokers.
    http?.serveMetrics(() => measureLevels(runtime));
    const service = await start(runtime);
    const faults = (): [string, string][] =>
      Object.entries({ ...faultsOf(runtime), ...service.faults?.() }).filter((fault): fault is [string, string] =>
        Boolean(fault[1]),
      );
    runtime.fleet.faults = () =>
      faults().flatMap(([name, cause]) => (name === "draining" ? [] : settings.redact(cause)));
    if (http) http.obstacles = () => faults().map(([name]) => name);
    // Supervisors wait for this line, so no log level hides it.
    log.child({}, { level: "info" }).info({ port: http?.port, url: http?.url }, "ready");

    await signalled;
    log.info("draining");
    draining.abort();
    const drainMs = config.krill.drain_timeout_sec * 1000;
    setTimeout(() => overdue.abort(), drainMs);
    const closed = service.close().then(() => runtime.close());
    await Promise.race([closed, sleep(drainMs + HAND_OVER_MS), untilIdleAndCutOff(runtime)]);
    await Promise.race([stopTracing(), sleep(HAND_OVER_MS)]);
    http?.close();
    log.info("stopped");
    process.exit(0);
  } catch (error) {
    log.fatal(error instanceof KrillError ? { code: error.code } : { err: error }, errorText(error));
    process.exit(1);
  }
}

/** Saying goodbye would wait for a broker that may never be back. What is left undone is handled as after a crash. */
async function untilIdleAndCutOff({ redis, bus, fleet }: Pick<Runtime, "redis" | "bus" | "fleet">): Promise<void> {
  for (let seconds = 0; seconds < CUT_OFF_SEC; ) {
    await sleep(1000);
    seconds = fleet.active() === 0 && !(redis.status === "ready" && bus.connected) ? seconds + 1 : 0;
  }
}

function faultsOf({ draining, redis, bus, fleet }: Pick<Runtime, "draining" | "redis" | "bus" | "fleet">): Faults {
  const connected = redis.status === "ready" && bus.connected;
  return {
    draining: draining.aborted ? "It is shutting down." : undefined,
    redis: redis.status === "ready" ? fleet.heartbeatFault : "It is not connected to Redis.",
    nats: bus.connected ? undefined : "It is not connected to NATS.",
    refused: connected ? stuckOperation() : undefined,
  };
}
