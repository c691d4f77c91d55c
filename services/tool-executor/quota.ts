// What the model is told of a full folder. The launcher is what holds commands to the quota.
import type { ToolOutcome } from "#agent/tools";
import type { Config } from "#core/config";
import { toolError } from "#core/protocol";
import type { Invocation } from "#core/turn";
import { folderQuota, folderSize } from "#infra/sandbox";

/** The argument that holds what each tool adds. */
const ADDED: Record<string, string> = { write_file: "content", append_file: "content", edit_file: "new_text" };

function overQuota(config: Config, root: string, addedBytes: number): string | undefined {
  const quota = folderQuota(config);
  if (!Number.isFinite(quota) || folderSize(root, quota) + addedBytes <= quota) return undefined;
  const remedy = "Delete files, or overwrite them with empty content, to make room.";
  return `over the disk quota: the workspace may hold ${config.krill.limits.disk_mb_per_person} MB. ${remedy}`;
}

export function refusalOverQuota(config: Config, root: string, call: Invocation): ToolOutcome | undefined {
  const field = Object.hasOwn(ADDED, call.tool) && ADDED[call.tool];
  const isEmptying = call.arguments.overwrite === true && call.arguments.content === "";
  if (!field || isEmptying) return undefined;
  const why = overQuota(config, root, Buffer.byteLength(JSON.stringify(call.arguments[field] ?? call.arguments)));
  return why === undefined ? undefined : toolError(why);
}

export function withQuotaNote(config: Config, root: string, { tool }: Invocation, outcome: ToolOutcome): ToolOutcome {
  const why = tool === "exec" && overQuota(config, root, 1024);
  return why ? { ...outcome, for_llm: `${outcome.for_llm}\n\n[${why}]` } : outcome;
}
