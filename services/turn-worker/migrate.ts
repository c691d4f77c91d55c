import { errorText } from "#core/protocol";
import { SessionFiles } from "#infra/storage";
import type { Runtime } from "#runtime/process";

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
