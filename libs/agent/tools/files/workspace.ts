import { mkdir } from "node:fs/promises";
import { errorCode, KrillError } from "#core/protocol";
import type { Access, PathPolicy, Place } from "./policy.ts";

/** Nothing here should take this long; it is there for a network volume that hangs. */
export const FILE_TIMEOUT_MS = 60_000;

const EXPLANATIONS: Record<string, string> = {
  ENOENT: "not found: no such file or directory",
  EEXIST: "already exists. Set overwrite to true to replace it",
  EISDIR: "is a directory, not a file",
  ENOTDIR: "is not a directory, or lies under a file",
  ENXIO: "is not a regular file",
  ELOOP: "is a link that cannot be followed",
  EACCES: "cannot be used: permission denied",
  EPERM: "cannot be used: permission denied",
  EROFS: "is on a read-only file system",
  ENOSPC: "cannot be written: the disk is full",
  ENAMETOOLONG: "is too long a name",
};

/** Runs `use` on the real path behind `path` if the policy allows it, and words any failure for the model. */
export async function atPath<T>(
  policy: PathPolicy,
  request: { path: string; place: Place; access: Access },
  use: (real: string) => Promise<T>,
): Promise<T> {
  const { path, place, access } = request;
  try {
    return await use(policy.resolve(path, place, access));
  } catch (error) {
    // Looked into only now, so that the usual call pays nothing for it.
    const rootWasMissing = errorCode(error) === "ENOENT" && (await mkdir(place.root, { recursive: true }));
    if (rootWasMissing) return atPath(policy, request, use);
    const explanation = EXPLANATIONS[errorCode(error) ?? ""];
    throw explanation ? new KrillError("file_error", `${path} ${explanation}`, { cause: error }) : error;
  }
}
