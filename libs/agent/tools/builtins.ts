import type { Settings } from "#core/config";
import type { Lease } from "#infra/redis";
import type { Launcher } from "#infra/sandbox";
import type { MediaStore } from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import { cronTool, type ScheduledJobs } from "./cron.ts";
import { toolFrom } from "./declared.ts";
import { execTool } from "./exec/exec.ts";
import type { BackgroundJobs } from "./exec/jobs.ts";
import { mediaTools } from "./files/media.ts";
import type { PathPolicy } from "./files/policy.ts";
import { listDir, readFileByBytes, readFileByLines } from "./files/read.ts";
import { writeTools } from "./files/write.ts";
import type { SecretFilter } from "./secrets.ts";
import type { Tool } from "./tool.ts";
import { webSearchTools } from "./web/search.ts";
import { webFetchTool } from "./web/tool.ts";

/** What tools are built from. */
export interface ToolDependencies {
  settings: Settings;
  launcher: Launcher;
  media: MediaStore;
  log: Logger;
  policy: PathPolicy;
  secrets: SecretFilter;
  /** Only an executor has them. */
  jobs?: BackgroundJobs;
  schedules?: ScheduledJobs;
  lease?: (name: string) => Lease;
}

/** The built-in tools that the config has not switched off. */
export function builtinTools(dependencies: ToolDependencies): Tool[] {
  const { media, policy, secrets } = dependencies;
  const { config } = dependencies.settings;
  const { read_file, web } = config.tools;
  const readFile = read_file.mode === "lines" ? readFileByLines : readFileByBytes;
  const switches: Record<string, unknown> = config.tools;
  return [
    readFile(policy, secrets, read_file.max_read_file_size),
    listDir(policy),
    ...writeTools(policy),
    ...mediaTools(policy, media),
    ...(dependencies.launcher.runsCommands ? [execTool(dependencies)] : []),
    cronTool(config, dependencies.schedules),
    webFetchTool(web, secrets),
  ]
    .filter(({ name }) => Object(switches[name]).enabled)
    .concat(webSearchTools(web))
    .map((declaration) => toolFrom(declaration, media));
}
