// What `krill doctor` tries. Each check uses the code that the services use, whose errors name their own remedy.

import { constants, existsSync } from "node:fs";
import { access } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { NatsConnection } from "nats";
import { type RedisClient, redisInfo, redisWarnings } from "#actor";
import type { BrokerKind } from "#brokers";
import { createRedactor, hasModel, listAgents, resolveModels, type Settings } from "#config";
import { HookManager } from "#hooks";
import { Launcher } from "#isolation";
import { MediaStore } from "#media";
import { errorText, KrillError } from "#protocol";
import { MemoryModelHealth, Provider } from "#provider";
import { livingMembers } from "#service";
import { silentLogger as log } from "#telemetry";
import { Toolbox } from "#tools";
import { hasUrl, isDormant } from "../private-brokers.ts";
import { SERVICES } from "../supervisor.ts";
import { openNats, openRedis } from "./deployment.ts";
import { plural, warningLogger } from "./output.ts";

const MODEL_TIMEOUT_MS = 30_000;

export interface Finding {
  status: "ok" | "warning" | "failed" | "skipped";
  detail: string;
}

/** Earlier checks leave here what later ones need. */
export interface Patient {
  settings: Settings;
  callModel: boolean;
  redis?: RedisClient;
  nats?: NatsConnection;
  launcher?: Launcher;
}

type Findings = AsyncGenerator<Finding, void>;

const ok = (detail: string): Finding => ({ status: "ok", detail });
const warning = (detail: string): Finding => ({ status: "warning", detail });
const failed = (detail: string): Finding => ({ status: "failed", detail });
const skipped = (detail: string): Finding => ({ status: "skipped", detail });

const NO_LAUNCHER = skipped("Needs the sandbox to be mended first.");
const PRIVATE_BROKER = skipped("No URL is set and none is running, so `krill up` starts a private one.");

/** Undefined if the broker is one that `krill up` would start. */
async function reach<T>({ home }: Settings, kind: BrokerKind, open: () => Promise<T>): Promise<T | undefined> {
  if (isDormant(home, kind)) return undefined;
  return hasUrl(kind) ? open() : open().catch(() => undefined);
}

function versionFinding(name: string, version: string, least: string): Finding {
  const recent = version.localeCompare(least, "en", { numeric: true }) >= 0;
  return recent ? ok(`${name} ${version}`) : failed(`${name} ${version} is too old. Upgrade to ${least} or later.`);
}

async function* config({ settings }: Patient): Findings {
  yield ok(settings.path ?? `There is no ${join(settings.home, "config.json")}, so the defaults apply.`);
  yield* settings.warnings.map(warning);
}

async function* storage({ settings }: Patient): Findings {
  const folders = listAgents(settings.config).flatMap(({ workspace, archiveDir }) => [workspace, archiveDir]);
  for (const folder of new Set([...folders, new MediaStore(settings).dir])) {
    let existing = folder;
    while (!existsSync(existing)) existing = dirname(existing);
    await access(join(existing, "/"), constants.W_OK | constants.X_OK).catch((error) => {
      const remedy = "Make it a folder that this user may write to, or set another KRILL_HOME.";
      throw new KrillError("storage_unusable", `${folder} cannot be written: ${errorText(error)}. ${remedy}`);
    });
  }
  yield ok("The workspace, archive and media folders can be written.");
}

async function* redis(patient: Patient): Findings {
  patient.redis = await reach(patient.settings, "redis", openRedis);
  if (!patient.redis) return yield PRIVATE_BROKER;
  const [server] = await redisInfo(patient.redis, "server");
  yield versionFinding("Redis", server?.redis_version ?? "", "7.0");
  yield* (await redisWarnings(patient.redis)).map(warning);
}

async function* nats(patient: Patient): Findings {
  patient.nats = await reach(patient.settings, "nats", openNats);
  if (!patient.nats) return yield PRIVATE_BROKER;
  const { version = "", jetstream } = patient.nats.info ?? {};
  yield jetstream ? versionFinding("NATS", version, "2.9") : failed("JetStream is off. Start nats-server with -js.");
}

async function* services({ redis }: Patient): Findings {
  if (!redis) return yield skipped("Needs Redis.");
  const members = await livingMembers(redis);
  const count = (name: string): number => members.filter(({ service }) => service === name).length;
  const missing = SERVICES.filter((name) => count(name) === 0);
  if (missing.length === 0) return yield ok(SERVICES.map((name) => `${count(name)} ${name}`).join(", "));
  yield warning(`Not running: ${missing.join(", ")}. Start each as \`krill <name>\`, or all with \`krill up\`.`);
}

async function* sandbox(patient: Patient): Findings {
  const { isolation, tools } = patient.settings.config;
  const warnings: string[] = [];
  patient.launcher = await Launcher.create(
    patient.settings,
    warningLogger((line) => warnings.push(line)),
  );
  if (isolation.enabled) yield ok("bubblewrap starts a sandbox.");
  else if (!tools.exec.enabled) yield skipped("Isolation is off, and so is exec.");
  else yield warning("Isolation is off, so exec can do all that this user can. Set isolation.enabled to true.");
  yield* warnings.map(warning);
}

async function* model({ settings, launcher, callModel }: Patient): Findings {
  const { config, secrets } = settings;
  if (!hasModel(config)) {
    return yield failed(
      "No model is configured. Set OPENAI_API_KEY, OPENAI_BASE_URL and KRILL_MODEL, or add a model_list.",
    );
  }
  if (!launcher) return yield NO_LAUNCHER;
  const provider = new Provider({ launcher, health: new MemoryModelHealth(), log, redact: createRedactor(secrets) });
  const used = listAgents(config).flatMap(({ model: { primary, fallbacks }, workspace }) =>
    [primary, ...fallbacks].map((name) => [name, workspace] as const),
  );
  for (const [name, workspace] of new Map(used)) {
    const signal = AbortSignal.timeout(MODEL_TIMEOUT_MS);
    try {
      const models = resolveModels(config, { primary: name, fallbacks: [] });
      const began = performance.now();
      const messages = [{ role: "user" as const, content: "Say OK." }];
      const options = { models, maxRetries: 0, backoffSec: 0, workspace, signal };
      if (callModel) await provider.complete({ messages, tools: [], maxTokens: 16, temperature: 1 }, options);
      yield callModel
        ? ok(`${name} answered in ${Math.round(performance.now() - began)} ms.`)
        : skipped(`${name} was not called.`);
    } catch (error) {
      yield failed(signal.aborted ? `${name} did not answer in 30 s. Check its api_base and proxy.` : errorText(error));
    }
  }
}

async function* hooks({ settings, launcher, nats }: Patient): Findings {
  const { enabled, builtins, processes } = settings.config.hooks;
  const names = Object.entries({ ...builtins, ...processes }).flatMap(([name, hook]) => (hook.enabled ? name : []));
  if (!enabled || names.length === 0) return yield skipped("None is configured.");
  if (!launcher) return yield NO_LAUNCHER;
  const request = async (subject: string, body: string, timeout: number): Promise<string> => {
    if (!nats) throw new KrillError("nats_unavailable", "it is reached through NATS. Start that first.");
    return (await nats.request(subject, body, { timeout })).string();
  };
  await (await HookManager.start({ settings, launcher, log, request, publish() {} })).close();
  yield ok(`Started ${names.join(", ")}.`);
}

async function* tools({ settings, launcher }: Patient): Findings {
  if (!launcher) return yield NO_LAUNCHER;
  const toolbox = await Toolbox.open({ settings, launcher, media: new MediaStore(settings), log });
  const [catalog, servers] = [toolbox.catalog(), toolbox.mcpServers()];
  await toolbox.close();
  yield ok(`${plural(catalog.length, "tool")} loaded.`);
  for (const { name, status, error = "it did not answer in time", tools } of servers) {
    if (status === "connected") yield ok(`MCP server ${name}: ${plural(tools.length, "tool")}.`);
    else if (status !== "disabled") yield failed(`MCP server ${name}: ${error}\nCheck tools.mcp.servers.${name}.`);
  }
}

/** In the order in which they run. */
export const CHECKS = { config, storage, redis, nats, services, sandbox, model, hooks, tools };
