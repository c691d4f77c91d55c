import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { storeWorkspaceFile } from "#agent/tools";
import { type Agent, listAgents, resolveAgent } from "#core/config";
import { errorCode, errorText, KrillError, parseStored, RecentMap, sha256 } from "#core/protocol";
import { writeEvenIfFull } from "#infra/redis";
import { isInside } from "#infra/sandbox";
import {
  type PromptVersions,
  promptFilesKey,
  type SharedFiles,
  WORKSPACE_SUBJECT,
  WorkspaceRequest,
} from "#runtime/fleet";
import { answerRequests, type Reloadable, type Runtime, type Service } from "#runtime/process";
import type { ToolServices } from "./tool-services.ts";

/** The worker reads them at once. */
const HANDED_OVER_SEC = 30;
const PRUNE_MS = 60_000;

type Services = Pick<ToolServices, "settings" | "media" | "workspaceFiles">;

/** Gives workers that have no shared disk the prompt's files, and puts workspace files in the media store for them. */
export async function serveWorkspace(
  { bus, redis, log }: Pick<Runtime, "bus" | "redis" | "log">,
  toolServices: Reloadable<ToolServices>,
): Promise<Service> {
  /** Unchanged files are the same strings, which compare much faster than they hash. */
  const latest = new RecentMap<string, { files: SharedFiles; version: string }>(256);

  const sharedFiles = (
    { settings, media, workspaceFiles }: Services,
    agent: Agent,
    now: Date,
  ): [string, SharedFiles] => {
    const files: SharedFiles = {
      content: workspaceFiles.content(agent, now),
      profiles: listAgents(settings.config).map((other) => [other.id, workspaceFiles.profile(other)]),
      mediaDir: media.dir,
    };
    const known = latest.get(agent.id);
    const version = known && isDeepStrictEqual(known.files, files) ? known.version : versionOf(files);
    latest.set(agent.id, { files, version });
    return [version, files];
  };

  const answer = async (services: Services, request: WorkspaceRequest): Promise<PromptVersions | { ref: string }> => {
    const { settings, media, workspaceFiles } = services;
    const agent = resolveAgent(settings.config, request.agentId);
    const root = resolve(agent.workspace, request.root);
    if (!isInside(root, agent.workspace)) throw new KrillError("access_denied", "The folder is outside the workspace.");
    if (request.kind === "attach") {
      return { ref: (await storeWorkspaceFile(settings, media, { ...request, agent, root })).ref };
    }

    const now = new Date(request.now);
    const memory = workspaceFiles.privateMemory(agent, root, now);
    const [shared, own] = [sharedFiles(services, agent, now), [versionOf(memory), memory] as const];
    for (const [version, files] of [shared, own]) {
      if (request.known.includes(version)) continue;
      await writeEvenIfFull(redis, "SET", promptFilesKey(version), JSON.stringify(files), "EX", HANDED_OVER_SEC);
    }
    return { shared: shared[0], own: own[0] };
  };

  const requests = await answerRequests(
    bus,
    { subject: WORKSPACE_SUBJECT, queue: "tool-executor" },
    async (message) => {
      try {
        return await answer(
          toolServices.current,
          parseStored(WorkspaceRequest, message.string(), "a worker's request"),
        );
      } catch (error) {
        return { error: { code: errorCode(error) ?? "internal_error", message: errorText(error) } };
      }
    },
  );
  const prune = (): unknown =>
    toolServices.current.mediaCopies
      ?.prune()
      .catch((err: unknown) => log.warn({ err }, "could not prune media copies"));
  const timer = setInterval(prune, PRUNE_MS).unref();

  return {
    close(): Promise<void> {
      clearInterval(timer);
      return requests.close();
    },
  };
}

function versionOf(files: unknown): string {
  return sha256(JSON.stringify(files)).slice(0, 32);
}
