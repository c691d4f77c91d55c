import { SessionFiles } from "#archive";
import { type Config, listAgents, resolveAgent } from "#config";
import type { Logger } from "#telemetry";
import type { Origin, Preferences, SessionState } from "#turn";

/** What Krill keeps in a session's metadata file besides PicoClaw's fields. */
export interface Extras {
  owner?: string;
  origin?: Origin;
  preferences: Preferences;
}

export function encodeExtras({ origin, preferences }: SessionState, owner: string): Record<string, string> {
  return {
    owner,
    preferences: JSON.stringify(preferences),
    ...(origin && { origin: JSON.stringify({ context: origin.context, route: origin.route }) }),
  };
}

export function decodeExtras({ owner, origin, preferences }: Record<string, string>): Extras {
  const parse = <T>(json = ""): T | undefined => {
    try {
      return JSON.parse(json) ?? undefined;
    } catch {
      return undefined; // A person edited the file. The messages matter more than these settings.
    }
  };
  return { owner: owner || undefined, origin: parse(origin), preferences: parse<Preferences>(preferences) ?? {} };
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

  /** Each folder once, with an agent that uses it. */
  all(config: Config): { agentId: string; files: SessionFiles }[] {
    const folders = listAgents(config).map(({ id }) => ({ agentId: id, files: this.of(config, id) }));
    return folders.filter(({ files }, index) => folders.findIndex((other) => other.files === files) === index);
  }
}
