import { basename } from "node:path";
import type { z } from "zod";
import { type Agent, type Config, listAgents, resolveAgent } from "#core/config";
import { parseStored, type SessionScope } from "#core/protocol";
import { Origin, Preferences, parseHistory, parseState } from "#core/turn";
import {
  type Archive,
  type Bucket,
  BucketArchive,
  type LoadedSession,
  SessionFiles,
  type Snapshot,
} from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import type { UnsavedHistory } from "./store.ts";

/** What Krill keeps in a session's metadata file besides PicoClaw's fields. */
export interface Extras {
  owner?: string;
  origin?: Origin;
  preferences: Preferences;
}

/** What the files should hold of a session in Redis. */
export function snapshotOf({ stateJson, messages, first, skip, replace, owner }: UnsavedHistory): Snapshot {
  const { summary, origin, preferences } = parseState(stateJson);
  const extras = {
    owner,
    preferences: JSON.stringify(preferences),
    ...(origin && { origin: JSON.stringify({ context: origin.context, route: origin.route }) }),
  };
  const { scope, aliases = [] } = origin?.route ?? {};
  return {
    messages: parseHistory(messages),
    firstSeq: first,
    visibleFrom: skip,
    summary,
    replace,
    scope,
    aliases,
    extras,
  };
}

export function decodeExtras({ owner, origin, preferences }: Record<string, string>): Extras {
  const parse = <T>(schema: z.ZodType<T>, json = ""): T | undefined => {
    try {
      return parseStored(schema, json, "a session's settings");
    } catch {
      return undefined; // A person edited the file. The messages matter more than these settings.
    }
  };
  return {
    owner: owner || undefined,
    origin: parse(Origin, origin),
    preferences: parse(Preferences, preferences) ?? {},
  };
}

/** Who last spoke in an archived session. PicoClaw's files name their chat only in the scope, in lower case. */
export function archivedOrigin(sessionKey: string, agentId: string, stored: LoadedSession): Origin {
  const { origin } = decodeExtras(stored.extras);
  if (origin) return origin;
  const blank = { version: 1, agent_id: agentId, channel: "cli", account: "default", dimensions: [], values: {} };
  const { scope = blank as SessionScope, aliases } = stored;
  const [, type, chat_id = "direct"] = /^(?:([^:]*):)?(.*)$/s.exec(scope.values.chat ?? "direct") ?? [];
  const { dimensions, values } = scope;
  return {
    context: {
      channel: scope.channel || "cli",
      chat_id,
      ...(type && type !== "direct" && { chat_type: type }),
      ...(values.sender && { sender_id: values.sender }),
    },
    route: { agentId: scope.agent_id || agentId, sessionKey, matchedBy: "default", dimensions, scope, aliases },
  };
}

/** An archive, with an agent that uses it. */
export interface ArchiveFolder {
  agentId: string;
  files: Archive;
}

/** What the bucket calls an agent's archive. It is no whole path, since each host may have another home. */
export function archiveName(config: Config, { workspace }: Agent): string {
  return config.krill.archive_dir ? "shared" : basename(workspace).replace(/[^\w-]/g, "_") || "_";
}

/** The agents' archives, in their folders or in the bucket. Agents may share one. */
export class Archives {
  readonly #opened = new Map<string, Archive>();

  constructor(
    private readonly log: Logger,
    readonly bucket?: Bucket,
  ) {}

  of(config: Config, agentId: string): Archive {
    const { bucket, log } = this;
    const agent = resolveAgent(config, agentId);
    const name = bucket ? archiveName(config, agent) : agent.archiveDir;
    const archive =
      this.#opened.get(name) ?? (bucket ? new BucketArchive(bucket, name, log) : new SessionFiles(name, log));
    this.#opened.set(name, archive);
    return archive;
  }

  /** Each archive once. */
  all(config: Config): ArchiveFolder[] {
    const folders = listAgents(config).map(({ id }) => ({ agentId: id, files: this.of(config, id) }));
    return folders.filter(({ files }, index) => folders.findIndex((other) => other.files === files) === index);
  }

  /** The session that `key` is an alias of, else `key`. */
  async resolve(config: Config, key: string): Promise<string> {
    for (const { files } of this.all(config)) {
      const resolved = await files.resolve(key);
      if (resolved !== key) return resolved;
    }
    return key;
  }
}
