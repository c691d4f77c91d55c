import { mkdir } from "node:fs/promises";
import { type BackgroundJobs, Toolbox, type ToolContext, type ToolOutcome } from "#agent/tools";
import { agentFault, listAgents, resolveAgent, type Settings } from "#core/config";
import { WorkspaceFiles } from "#core/context";
import { errorText, holderOf, toolError } from "#core/protocol";
import type { Origin, ToolJob } from "#core/turn";
import { Lease } from "#infra/redis";
import { Launcher, toolRoot } from "#infra/sandbox";
import { bucketOf, MediaCopies, MediaStore } from "#infra/storage";
import { observeTool } from "#infra/telemetry";
import { HEARTBEAT_MS, publishCatalog } from "#runtime/fleet";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { Schedules } from "#runtime/schedules";
import { refusalOverQuota, withQuotaNote } from "./quota.ts";

export interface ToolServices {
  settings: Settings;
  toolbox: Toolbox;
  media: MediaStore;
  workspaceFiles: WorkspaceFiles;
  /** Only where media is in a bucket. */
  mediaCopies?: MediaCopies;
  close(): Promise<void>;
}

/** Opens the tools that the config names, and keeps the turn-workers told of them. */
export async function openToolServices(
  runtime: Pick<Runtime, "log" | "redis" | "nudges">,
  settings: Settings,
  jobs: BackgroundJobs,
): Promise<ToolServices> {
  const { log } = runtime;
  for (const { workspace } of listAgents(settings.config)) await mkdir(workspace, { recursive: true });
  const launcher = await Launcher.create(settings, log);
  await launcher.confineExec();
  const announce = (overwrite: boolean): Promise<void> =>
    publishCatalog(runtime, { tools: toolbox.catalog(), mcpServers: toolbox.mcpServers() }, { overwrite });
  const onChange = (): void => void announce(true).catch(() => {});
  const [media, bucket] = [new MediaStore(settings), bucketOf(settings)];
  const lease = (name: string): Lease => new Lease(runtime.redis, name);
  const schedules = new Schedules(settings, runtime.redis, log);
  const toolbox = await Toolbox.open({ settings, schedules, launcher, media, log, jobs, lease, onChange });

  await retryTransient(log, "publish the tool catalogue", () => announce(true));
  // Puts it back if Redis has lost it.
  const timer = setInterval(
    () => runtime.redis.status === "ready" && announce(false).catch(() => {}),
    3 * HEARTBEAT_MS,
  );
  return {
    settings,
    toolbox,
    media,
    workspaceFiles: new WorkspaceFiles(settings, log),
    mediaCopies: bucket && new MediaCopies(settings, bucket),
    async close(): Promise<void> {
      clearInterval(timer);
      await toolbox.close();
    },
  };
}

export async function runTool(
  { settings, toolbox, mediaCopies }: ToolServices,
  job: ToolJob,
  powers: Pick<ToolContext, "signal" | "spawnSubTurn">,
): Promise<ToolOutcome> {
  const { origin, sessionKey, turnId, modelCallId } = job;
  const fault = agentFault(settings.config, origin.route);
  if (fault) return toolError(fault.message);
  const agent = resolveAgent(settings.config, origin.route.agentId);
  const root = toolRoot(settings.config, agent, origin);
  const full = refusalOverQuota(settings.config, root, job);
  if (full) return full;
  try {
    await mediaCopies?.fetchNamed(JSON.stringify(job.arguments));
  } catch (error) {
    return toolError(`the tool did not run, since a file that it names could not be fetched: ${errorText(error)}`);
  }
  const observed = observeTool({ trace: origin.trace, turnId }, job.tool, modelCallId);
  const outcome = await toolbox.run(job.tool, job.arguments, {
    agent,
    root,
    holder: holderOf(origin.context),
    sessionKey,
    turnId,
    chatSessionKey: origin.scheduled?.madeIn ?? origin.route.sessionKey,
    callId: modelCallId,
    context: origin.context,
    callerContext: origin.request?.context,
    idempotencyKey: job.call,
    rootSessionKey: origin.route.sessionKey,
    traceparent: observed.traceparent,
    ...powers,
  });
  observed(outcome);
  return withQuotaNote(settings.config, root, job, outcome);
}

export function runScheduledCommand(
  { settings: { config }, toolbox }: ToolServices,
  { command, origin, id }: { command: string; origin: Origin; id: string },
  signal: AbortSignal,
): Promise<ToolOutcome> {
  const agent = resolveAgent(config, origin.route.agentId);
  return toolbox.runScheduled(command, {
    agent,
    root: toolRoot(config, agent, origin),
    holder: holderOf(origin.context),
    sessionKey: origin.route.sessionKey,
    turnId: "",
    callId: id,
    idempotencyKey: id,
    context: origin.context,
    signal,
    spawnSubTurn: async () => toolError("a command starts no SubTurn"),
  });
}
