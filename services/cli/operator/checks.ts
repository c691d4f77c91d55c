// What `krill doctor` tries. Each check uses the code that the services use, whose errors name their own remedy.

import { constants, existsSync } from "node:fs";
import { access } from "node:fs/promises";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { HookManager } from "#agent/hooks";
import { Toolbox } from "#agent/tools";
import { listAgents, type Settings } from "#core/config";
import { errorText, KrillError, STREAMS } from "#core/protocol";
import { checkStreams } from "#infra/nats";
import { checkRedis, redisInfo } from "#infra/redis";
import { Launcher } from "#infra/sandbox";
import { bucketOf, MediaStore, openRecords } from "#infra/storage";
import { silentLogger as log } from "#infra/telemetry";
import { Identity, livingMembers } from "#runtime/fleet";
import { explainJetStream } from "#runtime/process";
import type { BrokerKind } from "../brokers/broker.ts";
import { hasUrl, isDormant } from "../private-brokers.ts";
import { SERVICES } from "../supervisor.ts";
import { busOf, openNats, openRedis } from "./deployment.ts";
import {
  type CheckContext,
  type Finding,
  type Findings,
  failed,
  NO_LAUNCHER,
  ok,
  skipped,
  warning,
} from "./findings.ts";
import { model } from "./model-findings.ts";
import { plural, warningLogger } from "./output.ts";
import { sendProbe } from "./probe.ts";
import { checkJobsFile, checkWorkspaces } from "./workspace-check.ts";

const MAX_SKEW_MS = 2000;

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

async function* config({ settings }: CheckContext): Findings {
  yield ok(settings.path ?? `There is no ${join(settings.home, "config.json")}, so the defaults apply.`);
  const theirs = join(homedir(), ".picoclaw");
  if (!settings.path && existsSync(join(theirs, "config.json")))
    yield warning(`${theirs} is a PicoClaw home. To use it, set KRILL_HOME=${theirs}.`);
  yield* settings.warnings.map(warning);
  const channels = settings.channels.map(({ name }) => name).join(", ");
  if (channels) yield ok(`\`krill bridge\` serves ${channels}. Their tokens were not tried.`);
}

async function* workspace({ settings }: CheckContext): Findings {
  yield* checkWorkspaces(settings);
  yield* await checkJobsFile(settings);
}

async function* storage({ settings }: CheckContext): Findings {
  const bucket = bucketOf(settings);
  if (bucket) {
    await bucket.check();
    return yield ok(`${bucket.url} can be read and written, and honours conditional writes.`);
  }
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

async function* redis(context: CheckContext): Findings {
  context.redis = await reach(context.settings, "redis", openRedis);
  if (!context.redis) return yield PRIVATE_BROKER;
  const warnings = await checkRedis(context.redis);
  const [server] = await redisInfo(context.redis, "server").catch(() => []);
  yield ok(`Redis ${server?.redis_version ?? "7.0 or later"}`);
  yield* warnings.map(warning);
}

async function* nats(context: CheckContext): Findings {
  context.nats = await reach(context.settings, "nats", openNats);
  if (!context.nats) return yield PRIVATE_BROKER;
  const { version = "", jetstream } = context.nats.info ?? {};
  if (!jetstream) return yield failed("JetStream is off. Start nats-server with -js.");
  yield versionFinding("NATS", version, "2.9");
  const bus = busOf(context.nats, context.settings);
  const { stream_replicas } = context.settings.config.krill;
  yield* (await checkStreams(await bus.manager(), stream_replicas).catch(explainJetStream)).map(warning);
  await bus.checkMayAcknowledge();
}

async function* identity({ settings, redis, nats }: CheckContext): Findings {
  if (!redis || !nats) return yield skipped("Needs Redis and NATS.");
  const id = await new Identity(redis, busOf(nats, settings), openRecords(settings)).check().catch(explainJetStream);
  yield id
    ? ok(`Redis, NATS and the storage fit deployment ${id}.`)
    : skipped("The first service to start gives it one.");
}

async function* message({ settings, redis, nats }: CheckContext): Findings {
  const members = redis ? await livingMembers(redis) : [];
  const runs = (name: string): boolean => members.some(({ service }) => service === name);
  if (!nats || !runs("ingress") || !runs("turn-worker"))
    return yield skipped("Needs a running ingress and turn-worker.");
  const readers = await (await busOf(nats, settings).manager()).consumers.list(STREAMS.inbound).next();
  if (
    readers.length > 0 &&
    readers.every(({ config }) => config.filter_subject && !config.filter_subject.endsWith(".doctor"))
  ) {
    return yield skipped("Needs an ingress that has `doctor` among its --channels.");
  }
  const began = performance.now();
  const answer = await sendProbe(nats);
  if (answer.kind === "error") yield failed(`A message was answered with ${answer.code}: ${answer.content}`);
  else yield ok(`A message went through ingress and a worker in ${Math.round(performance.now() - began)} ms.`);
}

async function* services({ redis }: CheckContext): Findings {
  if (!redis) return yield skipped("Needs Redis.");
  const members = await livingMembers(redis);
  for (const { service, host, skewMs = 0 } of members.filter(({ skewMs = 0 }) => Math.abs(skewMs) > MAX_SKEW_MS)) {
    const skew = `${Math.round(Math.abs(skewMs) / 1000)} s ${skewMs > 0 ? "ahead of" : "behind"}`;
    yield warning(`The clock of ${service} on ${host} is ${skew} Redis's. Synchronise both machines with NTP.`);
  }
  yield* members.flatMap(({ service, host, faults = [] }) =>
    faults.map((fault) => failed(`${service} on ${host}: ${fault}`)),
  );
  for (const { service, host } of members.some((one) => one.public) ? members.filter((one) => !one.public) : []) {
    yield failed(`${service} on ${host} lacks the krill.audience "public" that others have. Give all the same.`);
  }
  const count = (name: string): number => members.filter(({ service }) => service === name).length;
  const missing = SERVICES.filter((name) => count(name) === 0);
  if (missing.length === 0) return yield ok(SERVICES.map((name) => `${count(name)} ${name}`).join(", "));
  yield warning(`Not running: ${missing.join(", ")}. Start each as \`krill <name>\`, or all with \`krill up\`.`);
}

async function* sandbox(context: CheckContext): Findings {
  const { isolation, tools } = context.settings.config;
  const warnings: string[] = [];
  context.launcher = await Launcher.create(
    context.settings,
    warningLogger((line) => warnings.push(line)),
  );
  if (isolation.enabled) yield ok("bubblewrap starts a sandbox.");
  else if (!tools.exec.enabled || !context.launcher.runsCommands) yield skipped("Isolation is off, and so is exec.");
  else yield warning("Isolation is off, so exec can do all that this user can. Set isolation.enabled to true.");
  yield* warnings.map(warning);
}

async function* hooks({ settings, launcher, nats }: CheckContext): Findings {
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

async function* tools(context: CheckContext): Findings {
  const { settings, launcher } = context;
  if (!launcher) return yield NO_LAUNCHER;
  const toolbox = await Toolbox.open({ settings, launcher, media: new MediaStore(settings), log });
  const [catalog, servers] = [toolbox.catalog(), toolbox.mcpServers()];
  await toolbox.close();
  context.catalog = catalog;
  yield ok(`${plural(catalog.length, "tool")} loaded.`);
  for (const { name, status, error = "it did not answer in time", tools } of servers) {
    if (status === "connected") yield ok(`MCP server ${name}: ${plural(tools.length, "tool")}.`);
    else if (status !== "disabled") yield failed(`MCP server ${name}: ${error}\nCheck tools.mcp.servers.${name}.`);
  }
}

/** In the order in which they run. */
export const CHECKS = {
  config,
  workspace,
  storage,
  redis,
  nats,
  identity,
  services,
  message,
  sandbox,
  hooks,
  tools,
  model,
};
