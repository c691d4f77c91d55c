import { statSync } from "node:fs";
import { join, resolve } from "node:path";
import { listAgents, normalizeAgentId } from "#core/config";
import { KrillError } from "#core/protocol";
import { type FiledSession, filedAt, filedUnder, listFolder, readFiled, SessionFiles } from "#infra/storage";
import { listSessions, SessionChanges } from "#runtime/admin";
import { withSessions } from "./deployment.ts";
import { ProgressLine, runBatch } from "./output.ts";
import { readOrFail, visibleMessages } from "./sessions.ts";

/** Each session waits for the disk and for Redis several times, and these waits overlap. */
const PARALLEL = 16;

interface ImportOptions {
  key?: string;
  agent?: string;
  force?: boolean;
  filesOnly?: boolean;
  json?: boolean;
}

const isFolder = (path: string): boolean => statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;

async function findSources(path: string): Promise<FiledSession[]> {
  const folder = [join(path, "workspace", "sessions"), join(path, "sessions"), path].find(
    (candidate) => isFolder(path) && isFolder(candidate),
  );
  const found = folder ? await listFolder(folder) : [filedAt(path) ?? []].flat();
  if (found.length > 0) return found;
  const remedy = "Give a sessions folder, a .jsonl file or a .json file.";
  throw new KrillError("no_sessions", `There are no sessions at ${path}. ${remedy}`);
}

export async function importSessions(path: string, options: ImportOptions): Promise<void> {
  const { force = false, filesOnly, json } = options;
  const items = await findSources(resolve(path));
  const key = options.key?.trim();
  if (key && items.length > 1) {
    throw new KrillError("invalid_flag", `--key names one session, and ${path} holds ${items.length}. Give one file.`);
  }

  await withSessions({ filesOnly, destructive: force }, (sessions) => {
    const agentId = options.agent && normalizeAgentId(options.agent);
    const agents = listAgents(sessions.config).map(({ id }) => id);
    if (agentId && !agents.includes(agentId)) {
      throw new KrillError("invalid_flag", `There is no agent "${agentId}". Use one of: ${agents.join(", ")}.`);
    }
    const changes = new SessionChanges(sessions);
    const run = async (filed: FiledSession): Promise<string> => {
      const copy = await readFiled(filed, sessions.log);
      if (!copy || (copy.messages.length === 0 && !copy.summary && copy.key === filed.name && !copy.scope)) {
        throw new KrillError("not_a_session", `${join(filed.dir, filed.name)} holds no messages that can be read.`);
      }
      // Under a new key it is another session, which must not answer to the old one's aliases or chat.
      const named = key && key !== copy.key ? { ...copy, key, aliases: [], scope: undefined, extras: {} } : copy;
      await changes.import(named, { replace: force, agentId });
      return named.key;
    };
    const nameOf = ({ name }: FiledSession): string => name;
    return runBatch({ words: ["Importing", "Imported", "session"], items, nameOf, run, parallel: PARALLEL, json });
  });
}

export function exportSessions(
  keys: string[],
  { to, force, json }: { to?: string; force?: boolean; json?: boolean },
): Promise<void> {
  const [only] = keys;
  if (!to && (only === undefined || keys.length > 1)) {
    throw new KrillError("invalid_flag", "Name one session to print, or a folder to write to with --to.");
  }

  return withSessions({}, async (sessions) => {
    if (!to) {
      for (const message of visibleMessages(await readOrFail(sessions, only ?? "")))
        console.log(JSON.stringify(message));
      return;
    }
    const dir = resolve(to);
    if (sessions.folders.some(({ files }) => resolve(files.location) === dir)) {
      throw new KrillError("invalid_flag", `${dir} is Krill's own archive. Give --to another folder.`);
    }
    const progress = new ProgressLine("Reading sessions");
    const everything = { limit: Number.POSITIVE_INFINITY, onProgress: progress.update };
    const items = only ? keys : (await listSessions(sessions, everything)).sessions.map((row) => row.session_key);
    progress.clear();

    const target = new SessionFiles(dir, sessions.log);
    const run = async (given: string): Promise<string> => {
      // A listed key is a session's own, even if it is another's alias too.
      const copy = (only ? undefined : await sessions.read(given)) ?? (await readOrFail(sessions, given));
      if (!force && filedUnder(dir, copy.key, sessions.log)) {
        throw new KrillError("session_exists", `${dir} holds "${copy.key}" already. Add --force to replace it.`);
      }
      await target.save(copy.key, async () => copy);
      return copy.key;
    };
    await runBatch({
      words: ["Exporting", "Exported", "session"],
      items,
      nameOf: String,
      run,
      parallel: PARALLEL,
      json,
    });
  });
}
