import { resolveAgent } from "#core/config";
import { errorText, KrillError } from "#core/protocol";
import { BucketArchive, SessionFiles } from "#infra/storage";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";

/** Converts PicoClaw's oldest session files. One that cannot be converted is still read when it is asked for. */
export async function migrateLegacySessions({
  archives,
  settings,
  log,
}: Pick<Runtime, "archives" | "settings" | "log">): Promise<void> {
  for (const { agentId, files } of archives.all(settings.current.config)) {
    if (!(files instanceof SessionFiles)) continue;
    try {
      const sessions = await files.migrateLegacy();
      if (sessions > 0) log.info({ agent: agentId, sessions }, "converted .json sessions to JSONL");
    } catch (error) {
      log.warn({ agent: agentId, cause: errorText(error) }, "could not convert .json sessions");
    }
  }
}

/** If KRILL_STORAGE_URL is set on a home that was never moved, every chat would start again from nothing. */
export async function requireSessionsMoved({
  archives,
  settings,
  log,
}: Pick<Runtime, "archives" | "settings" | "log">): Promise<void> {
  const { config } = settings.current;
  for (const { agentId, files } of archives.all(config)) {
    if (!(files instanceof BucketArchive)) continue;
    if (!(await retryTransient(log, "reach the bucket", () => files.isEmpty()))) continue;
    const { archiveDir } = resolveAgent(config, agentId);
    for (const entry of await new SessionFiles(archiveDir, log).list()) {
      if (!(await entry.describe())) continue;
      const remedy = "Move them with `krill storage push`, or unset KRILL_STORAGE_URL.";
      throw new KrillError("storage_mismatch", `${archiveDir} holds sessions and ${files.location} none. ${remedy}`);
    }
  }
}
