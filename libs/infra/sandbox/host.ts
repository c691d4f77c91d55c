import { accessSync, constants, readdirSync, readlinkSync, statSync } from "node:fs";
import { delimiter, isAbsolute, join, resolve } from "node:path";
import { resolveLinks } from "./paths.ts";

/** All that a mount plan needs to know of the file system. */
export interface Host {
  /** Follows links. Undefined if nothing is there. */
  kind(path: string): "file" | "directory" | undefined;
  realpath(path: string): string;
  entries(folder: string): { name: string; link?: string }[];
}

export const realHost: Host = {
  kind(path) {
    try {
      return statSync(path).isDirectory() ? "directory" : "file";
    } catch {
      return undefined;
    }
  },
  realpath: resolveLinks,
  entries: (folder) =>
    readdirSync(folder, { withFileTypes: true }).map((entry) => ({
      name: entry.name,
      link: entry.isSymbolicLink() ? readlinkSync(join(folder, entry.name)) : undefined,
    })),
};

/** The absolute path of an executable, found as a shell would find it. */
export function findProgram(program: string, searchPath: string | undefined, cwd: string): string | undefined {
  const folders = (searchPath ?? "/usr/bin:/bin").split(delimiter).filter(isAbsolute);
  const candidates = program.includes("/") ? [resolve(cwd, program)] : folders.map((folder) => join(folder, program));
  return candidates.find((path) => realHost.kind(path) === "file" && isExecutable(path));
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
