import type { z } from "zod";
import { type Config, listAgents, resolveAgent } from "#core/config";
import { parseStored } from "#core/protocol";
import { Origin, Preferences, parseHistory, parseState } from "#core/turn";
import { SessionFiles, type Snapshot } from "#infra/storage";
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

/** An archive folder, with an agent that uses it. */
export interface ArchiveFolder {
  agentId: string;
  dir: string;
  files: SessionFiles;
}

/** The agents' session folders. Agents may share one. */
export class Archives {
  readonly #log: Logger;
  readonly #folders = new Map<string, SessionFiles>();

  constructor(log: Logger) {
    this.#log = log;
  }

  of(config: Config, agentId: string): SessionFiles {
    const { archiveDir } = resolveAgent(config, agentId);
    const files = this.#folders.get(archiveDir) ?? new SessionFiles(archiveDir, this.#log);
    this.#folders.set(archiveDir, files);
    return files;
  }

  /** Each folder once. */
  all(config: Config): ArchiveFolder[] {
    const folders = listAgents(config).map(({ id, archiveDir }) => ({
      agentId: id,
      dir: archiveDir,
      files: this.of(config, id),
    }));
    return folders.filter(({ dir }, index) => folders.findIndex((other) => other.dir === dir) === index);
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
