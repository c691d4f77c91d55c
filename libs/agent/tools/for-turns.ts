// The little of the toolbox that the turn loop needs without an executor.

import { basename } from "node:path";
import { isPublic, type Settings } from "#core/config";
import type { MediaOwner } from "#core/protocol";
import type { MediaInfo, MediaStore } from "#infra/storage";
import { builtinTools, type ToolDependencies } from "./builtins.ts";
import { readMedia } from "./files/media.ts";
import { PathPolicy, type Place } from "./files/policy.ts";
import { SecretFilter } from "./secrets.ts";
import type { ToolSpec } from "./tool.ts";

export function builtinSpecs(parts: Omit<ToolDependencies, "policy" | "secrets">): ToolSpec[] {
  const { settings } = parts;
  const tools = builtinTools({ ...parts, policy: new PathPolicy(settings), secrets: new SecretFilter(settings) });
  // Only an executor knows whether it has a sandbox.
  return tools.filter(({ name }) => name !== "exec" || !isPublic(settings.config));
}

/** Copies a file into the media store, if a tool working in `place` could read it. */
export async function storeWorkspaceFile(
  settings: Settings,
  media: MediaStore,
  { path, filename, owner, ...place }: Place & { path: string; filename?: string } & MediaOwner,
): Promise<MediaInfo> {
  const bytes = await readMedia(new PathPolicy(settings), media, path, place);
  return media.put({ bytes, filename: filename || basename(path), owner, holder: place.holder });
}
