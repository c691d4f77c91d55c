// The folders that tools work in, when sessions or people have their own.
import { execFile } from "node:child_process";
import { lstatSync, readdirSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Agent, Config } from "#core/config";
import { accountOf, holderOf, isDirect, type Route, type Speaker, sessionToken, sha256 } from "#core/protocol";

/** What an empty file or a folder counts as, so that a million of them are not free. */
const ENTRY_BYTES = 4096;

export function toolRoot(
  config: Config,
  agent: Agent,
  { context, route, scheduled }: { context: Speaker; route: Route; scheduled?: { madeIn?: string } },
): string {
  const scope = config.krill.workspace_scope;
  if (scope === "agent") return agent.workspace;
  if (scope === "session" || !isDirect(context)) return sessionFolder(agent, scheduled?.madeIn ?? route.sessionKey);
  return join(agent.workspace, "scoped", `person-${holderOf(context)}-${sha256(accountOf(context)).slice(0, 16)}`);
}

export function sessionFolder({ workspace }: Agent, sessionKey: string): string {
  return join(workspace, "scoped", sessionToken(sessionKey));
}

/** One for each account that the person has used. */
export async function personFolders({ workspace }: Agent, person: string): Promise<string[]> {
  const parent = join(workspace, "scoped");
  const names = await readdir(parent).catch((error) => (error.code === "ENOENT" ? [] : Promise.reject(error)));
  return names.filter((name) => name.startsWith(`person-${person}-`)).map((name) => join(parent, name));
}

/** A command may have left folders that are read-only, or deeper than a path can name. */
export async function removeFolder(folder: string): Promise<void> {
  await rm(folder, { recursive: true, force: true }).catch(async () => {
    await promisify(execFile)("chmod", ["-R", "u+rwX", "--", folder]).catch(() => {});
    await promisify(execFile)("rm", ["-rf", "--", folder]);
  });
}

/** The bytes that a private folder may hold. */
export function folderQuota({ krill }: Config): number {
  const mb = krill.workspace_scope === "agent" ? 0 : krill.limits.disk_mb_per_person;
  return mb * 2 ** 20 || Number.POSITIVE_INFINITY;
}

/** Stops counting beyond `most`, which bounds the work. A folder that cannot be read could hide anything. */
export function folderSize(root: string, most: number): number {
  let size = 0;
  for (const folders = [root]; folders.length > 0 && size <= most; ) {
    const folder = folders.pop() as string;
    try {
      for (const entry of readdirSync(folder, { withFileTypes: true })) {
        const path = join(folder, entry.name);
        if (entry.isDirectory()) folders.push(path);
        size += Math.max(entry.isFile() ? (lstatSync(path, { throwIfNoEntry: false })?.size ?? 0) : 0, ENTRY_BYTES);
        if (size > most) break;
      }
    } catch (error) {
      if (Object(error).code !== "ENOENT") return most + 1;
    }
  }
  return size;
}
