import { relative } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { ErrorCode } from "nats";
import type { z } from "zod";
import { type Agent, resolveAgent } from "#core/config";
import type { AgentProfile, Excerpt, WorkspaceContent, WorkspaceSource } from "#core/context";
import { errorCode, errorText, KrillError, type MediaOwner, parseJson, parseStored, RecentMap } from "#core/protocol";
import type { Origin, Session } from "#core/turn";
import { toolRoot } from "#infra/sandbox";
import type { MediaStore } from "#infra/storage";
import {
  Attached,
  OwnFiles,
  PromptVersions,
  promptFilesKey,
  RequestFailure,
  SharedFiles,
  WORKSPACE_SUBJECT,
  type WorkspaceRequest,
} from "#runtime/fleet";
import type { Runtime } from "#runtime/process";

const PROMPT_FILES_MS = 2000;
const ATTACH_MS = 60_000;
/** How many seconds an attachment waits for an executor that is restarting. */
const ATTACH_ATTEMPTS = 15;

export interface Place {
  agent: Agent;
  root: string;
}

interface Versioned<Files> {
  version: string;
  files: Files;
}

/** Where a session's tools work. */
export function placeOf({ config }: Session, origin: Origin): Place {
  const agent = resolveAgent(config, origin.route.agentId);
  return { agent, root: toolRoot(config, agent, origin) };
}

/** The executors' workspace, for a worker that does not mount it. Its reads answer from what `refresh` last brought. */
export class RemoteWorkspace implements WorkspaceSource {
  /** By agent. */
  readonly #shared = new RecentMap<string, Versioned<SharedFiles>>(1024);
  /** By tool root. */
  readonly #own = new RecentMap<string, Versioned<Excerpt[]>>(10_000);
  #profiles = new Map<string, AgentProfile>();
  #failing = false;

  constructor(
    private readonly runtime: Pick<Runtime, "bus" | "redis" | "log">,
    private readonly media: Pick<MediaStore, "dir">,
  ) {}

  profile({ id }: Agent): AgentProfile {
    return this.#profiles.get(id) ?? this.#shared.get(id)?.files.content.profile ?? {};
  }

  content({ id, workspace }: Agent): WorkspaceContent {
    return this.#shared.get(id)?.files.content ?? { workspace, profile: {}, instructions: [], skills: [], memory: [] };
  }

  privateMemory(_agent: Agent, root: string): Excerpt[] {
    return this.#own.get(root)?.files ?? [];
  }

  /** While no executor answers, the files that are held stay in use. With none it throws `workspace_unavailable`. */
  async refresh(place: Place, now: number): Promise<void> {
    try {
      await this.#fetch(place, now);
      this.#failing = false;
    } catch (error) {
      const cause = errorCode(error) === ErrorCode.NoResponders ? "no tool-executor is running" : errorText(error);
      if (!this.#failing) this.runtime.log.warn({ cause }, "waiting to get the prompt's files from an executor");
      this.#failing = true;
      if (this.#shared.has(place.agent.id) && this.#own.has(place.root)) return;
      const message = `The prompt's files could not be had: ${cause}. Start a tool-executor.`;
      throw new KrillError("workspace_unavailable", message, { retryable: true });
    }
  }

  /** Has an executor copy a file into the media store, and returns its reference. */
  async attach(place: Place, file: { path: string; filename?: string } & MediaOwner): Promise<string> {
    for (let attempt = 1; ; attempt++) {
      try {
        return (await this.#ask(Attached, { ...file, kind: "attach", ...addressOf(place) }, ATTACH_MS)).ref;
      } catch (error) {
        if (error instanceof KrillError) throw error;
        if (errorCode(error) !== ErrorCode.NoResponders || attempt === ATTACH_ATTEMPTS) {
          throw new KrillError("workspace_unavailable", `no tool-executor answered (${errorText(error)})`);
        }
        await sleep(1000);
      }
    }
  }

  async #fetch(place: Place, now: number): Promise<void> {
    const [heldShared, heldOwn] = [this.#shared.get(place.agent.id), this.#own.get(place.root)];
    const known = [heldShared, heldOwn].flatMap((held) => held?.version ?? []);
    const request = { kind: "prompt_files", ...addressOf(place), now, known } as const;
    const versions = await this.#ask(PromptVersions, request, PROMPT_FILES_MS);
    const shared = await this.#take(SharedFiles, versions.shared, heldShared);
    this.#own.set(place.root, await this.#take(OwnFiles, versions.own, heldOwn));
    this.#shared.set(place.agent.id, shared);
    this.#profiles = new Map(shared.files.profiles);
    this.media.dir = shared.files.mediaDir;
  }

  async #take<Files>(schema: z.ZodType<Files>, version: string, held?: Versioned<Files>): Promise<Versioned<Files>> {
    if (held?.version === version) return held;
    const json = await this.runtime.redis.get(promptFilesKey(version));
    if (json === null) throw new Error("Redis lost them");
    return { version, files: parseStored(schema, json, "the prompt's files") };
  }

  async #ask<Reply>(schema: z.ZodType<Reply>, request: WorkspaceRequest, timeout: number): Promise<Reply> {
    const message = await this.runtime.bus.nats.request(WORKSPACE_SUBJECT, JSON.stringify(request), { timeout });
    const reply = parseJson(message.string());
    const { data } = schema.safeParse(reply);
    if (data) return data;
    const { code, message: text } = RequestFailure.parse(reply).error;
    throw new KrillError(code, text);
  }
}

function addressOf({ agent, root }: Place): { agentId: string; root: string } {
  return { agentId: agent.id, root: relative(agent.workspace, root) };
}
