// Mounting something over a secret file does not keep it hidden: the kernel drops that mount when an editor replaces
// the file by rename, and a file made later has none. So its folder is rebuilt instead, read-only, from everything
// else that is in it.
import { basename, dirname, join, relative } from "node:path";
import type { Host } from "./host.ts";
import { byDepth, coveringMount, type Mount } from "./mount-plan.ts";
import { isInside } from "./paths.ts";

interface MountStep {
  target: string;
  args: string[];
}

/** The bubblewrap arguments that make `mounts`, less `hidden`, wherever a mount would show one of those. */
export function mountArguments(mounts: Mount[], hidden: string[], host: Host): string[] {
  const visible = mounts.filter(({ source }) => !hidden.some((path) => isInside(source, path)));
  const masks = visible.flatMap((mount) => foldersToMask(mount, visible, hidden, host));

  // Of two steps for one target the later stands.
  const steps = [
    ...masks.flatMap((mask) => contentsOf(mask, hidden, host)),
    ...visible.map((mount) => bind(mount)),
    ...masks.map(({ target }) => ({ target, args: ["--tmpfs", target] })),
  ];
  const unique = new Map(steps.map((step) => [step.target, step]));
  return [
    ...byDepth([...unique.values()]).flatMap(({ args }) => args),
    ...masks.flatMap(({ target }) => ["--remount-ro", target]),
  ];
}

/** The folders of `mount` that directly hold something hidden, and that no deeper mount replaces. */
function foldersToMask(mount: Mount, all: Mount[], hidden: string[], host: Host): Mount[] {
  return [...new Set(hidden.map((path) => dirname(path)))]
    .filter((folder) => isInside(folder, mount.source) && host.kind(folder) === "directory")
    .filter((folder) => !hidden.some((path) => isInside(folder, path)))
    .map((source) => ({ source, target: join(mount.target, relative(mount.source, source)), mode: mount.mode }))
    .filter(({ target }) => coveringMount(all, target) === mount);
}

function contentsOf(mask: Mount, hidden: string[], host: Host): MountStep[] {
  const names = hidden.filter((path) => dirname(path) === mask.source).map((path) => basename(path));
  return host
    .entries(mask.source)
    .filter(({ name }) => !names.some((secret) => isCopyOf(name, secret)))
    .map(({ name, link }) => {
      const target = join(mask.target, name);
      if (link !== undefined) return { target, args: ["--symlink", link, target] };
      return bind({ source: join(mask.source, name), target, mode: mask.mode }, "-try");
    });
}

/** The file itself, or a backup or an editor's draft of it: `config.json.bak`, `config.json~`, `.config.json.swp`. */
function isCopyOf(name: string, secret: string): boolean {
  return name === secret || [`${secret}.`, `${secret}~`, `.${secret}.`].some((prefix) => name.startsWith(prefix));
}

/** `-try` is for entries that may be deleted between listing and mounting. */
function bind({ source, target, mode }: Mount, suffix: "" | "-try" = ""): MountStep {
  return { target, args: [`--${mode === "ro" ? "ro-" : ""}bind${suffix}`, source, target] };
}
