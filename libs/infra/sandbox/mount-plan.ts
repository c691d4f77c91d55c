import { dirname, isAbsolute, resolve } from "node:path";
import type { Host } from "./host.ts";
import { isInside } from "./paths.ts";

export interface Mount {
  source: string;
  target: string;
  mode: "ro" | "rw";
}

export interface PlanInput {
  /** The home; or a session's folder, for its `exec`. */
  root: string;
  exposed: Mount[];
  /** Absolute. */
  program: string;
  /** These two earn mounts, so they must come from the config and never from the model. */
  workingDirs?: string[];
  args?: string[];
}

const SYSTEM_PATHS = [
  ..."usr bin lib lib64".split(" ").map((name) => `/${name}`),
  ..."resolv.conf hosts nsswitch.conf passwd group ssl pki ca-certificates alternatives localtime"
    .split(" ")
    .map((name) => `/etc/${name}`),
  "/usr/share/ca-certificates",
  "/usr/share/zoneinfo",
  "/usr/local/share/ca-certificates",
];

/** What a child may see, parents before their contents. Sources have their links resolved. */
export function planMounts({ root, exposed, program, workingDirs = [], args = [] }: PlanInput, host: Host): Mount[] {
  const plan = new Map<string, Mount>();
  const add = (source: string, target: string, mode: Mount["mode"]): void => {
    plan.set(target, { source: host.realpath(source), target, mode });
  };

  for (const target of [root, host.realpath(root)]) add(root, target, "rw");
  for (const path of SYSTEM_PATHS) if (host.kind(path)) add(path, path, "ro");
  for (const { source, target, mode } of exposed) add(source, resolve(target), mode);

  const needed = [
    ...workingDirs.map((path) => ({ path, mode: "rw" as const })),
    ...args.flatMap((arg) => namedBy(arg, host)),
    ...[program, host.realpath(program)].map((path) => ({ path: dirname(path), mode: "ro" as const })),
    { path: program, mode: "ro" as const },
  ];
  for (const { path, mode } of needed) {
    // Children can plant links in what they can write, so a path in there earns nothing. It is visible already.
    const cover = coveringMount([...plan.values()], path);
    if (cover?.mode === "rw") continue;
    for (const target of [path, host.realpath(path)]) {
      const shown = coveringMount([...plan.values()], target);
      const redundant = shown && (mode === "ro" || shown.mode === "rw" || shown.target === target);
      if (!redundant && !/^\/((dev|proc|sys)(\/|$)|$)/.test(host.realpath(target))) add(target, target, mode);
    }
  }
  return byDepth([...plan.values()]);
}

function namedBy(arg: string, host: Host): { path: string; mode: Mount["mode"] }[] {
  const value = isAbsolute(arg) ? arg : arg.slice(arg.indexOf("=") + 1);
  if (!isAbsolute(value)) return [];
  const path = resolve(value);
  const kind = host.kind(path);
  if (kind) return [{ path, mode: kind === "file" ? "ro" : "rw" }];
  return host.kind(dirname(path)) === "directory" ? [{ path: dirname(path), mode: "rw" }] : [];
}

/** The mount that decides what is at `target`. */
export function coveringMount(mounts: Mount[], target: string): Mount | undefined {
  return byDepth(mounts.filter((mount) => isInside(target, mount.target))).at(-1);
}

export function byDepth<T extends { target: string }>(steps: T[]): T[] {
  return steps.toSorted((a, b) => a.target.length - b.target.length);
}
