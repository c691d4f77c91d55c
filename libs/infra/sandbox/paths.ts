import { readlinkSync, realpathSync } from "node:fs";
import { basename, dirname, join, resolve, sep } from "node:path";
import type { Settings } from "#core/config";
import { errorCode } from "#core/protocol";

/** What no tool and no sandboxed child may see, whether or not it exists yet. */
export function privatePaths({ home, path, secretFiles }: Settings): string[] {
  const config = path ?? join(home, "config.json");
  // `auth.json` is where PicoClaw keeps its stored logins.
  const inHome = ["brokers", "media", "records", "auth.json", ".env"].map((name) => join(home, name));
  const paths = [config, join(dirname(config), ".security.yml"), ...secretFiles, ...inHome];
  // A private path may itself be a link: hide the name and what it leads to.
  return [...new Set(paths.flatMap((one) => [join(resolveLinks(dirname(one)), basename(one)), resolveLinks(one)]))];
}

/** Whether `path` is `folder` or lies under it. Both must be absolute and normalised. */
export function isInside(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith(sep) ? folder : folder + sep);
}

/** Where `path` really is, or would be if it were created. */
export function resolveLinks(path: string, hopsLeft = 40): string {
  try {
    return realpathSync.native(path);
  } catch (error) {
    if (dirname(path) === path || errorCode(error) === "ELOOP" || hopsLeft === 0) return path;
    const place = join(resolveLinks(dirname(path), hopsLeft), basename(path));
    const dangling = linkTarget(place);
    return dangling ? resolveLinks(resolve(dirname(place), dangling), hopsLeft - 1) : place;
  }
}

function linkTarget(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch {
    return undefined;
  }
}
