import { mkdirSync } from "node:fs";
import { isAbsolute, join } from "node:path";
import { listAgents, type Settings } from "#core/config";
import type { Logger } from "#infra/telemetry";
import { bwrapMissing } from "./checks.ts";
import { type Command, programMissing } from "./child.ts";
import { userDirectories } from "./environment.ts";
import { findProgram, realHost } from "./host.ts";
import { mountArguments } from "./mask-secrets.ts";
import { type PlanInput, planMounts } from "./mount-plan.ts";
import { isInside, privatePaths } from "./paths.ts";
import type { ChildSpec } from "./spec.ts";

const FLAGS = [
  ...["--die-with-parent", "--unshare-ipc", "--unshare-pid"],
  // Started by root, a child would otherwise keep the right to undo its mounts.
  ...["--cap-drop", "ALL"],
  ...["--dir", "/tmp"],
];

/** Rewrites commands so that they run under bubblewrap. */
export class Sandbox {
  readonly #bwrap: string;
  /** Resolved before any child has run, since a link in the home is otherwise not followed. */
  readonly #realWorkspaces: Map<string, string>;
  readonly #logged = new Set<string>();

  constructor(
    private readonly settings: Settings,
    private readonly log: Logger,
    searchPath: string | undefined,
  ) {
    const bwrap = findProgram("bwrap", searchPath, "/");
    if (!bwrap) throw bwrapMissing();
    this.#bwrap = bwrap;

    const { home, config } = settings;
    const folders = ["skills", "logs", "cache", "state"].map((name) => join(home, name));
    const workspaces = listAgents(config).map(({ workspace }) => workspace);
    for (const folder of [...folders, ...workspaces]) mkdirSync(folder, { recursive: true });
    this.#realWorkspaces = new Map(workspaces.map((path) => [path, realHost.realpath(path)]));
  }

  wrap(spec: ChildSpec, { argv: [name = "", ...args], cwd, env }: Command): Command {
    const { config, home } = this.settings;
    const relative = name.includes("/") && !isAbsolute(name);
    const workingDir = cwd ?? (relative ? process.cwd() : undefined);
    const program = findProgram(name, env.PATH, workingDir ?? "/");
    if (!program) throw programMissing(name);

    const root = spec.sessionDir ?? home;
    const user = userDirectories(join(root, spec.sessionDir ? ".user" : "runtime-user-env"), "linux");
    for (const folder of Object.values(user)) makeUserFolder(folder, root);
    const exposed = [...config.isolation.expose_paths, ...(spec.mounts ?? [])];
    const mounts = planMounts({ root, exposed, program, ...this.#earnedBy(spec, workingDir, args) }, realHost);
    const level = this.#logged.has(spec.kind) ? "debug" : "info";
    this.#logged.add(spec.kind);
    this.log[level]({ kind: spec.kind, program, mounts }, "linux isolation mount plan");

    const argv = [
      this.#bwrap,
      ...FLAGS,
      ...(spec.kind === "exec" && !config.krill.exec_network ? ["--unshare-net"] : []),
      ...mountArguments(mounts, privatePaths(this.settings), realHost),
      // The media folder is private as a whole, so the plan leaves out the person's own files in it.
      ...(spec.mounts ?? []).flatMap(({ source, target }) =>
        isInside(target, "/media") ? ["--ro-bind", source, target] : [],
      ),
      // Last, so that not even a mount of / brings the host's processes into view.
      ...["--proc", "/proc", "--dev", "/dev"],
      ...(workingDir ? ["--chdir", workingDir] : []),
      ...["--", program, ...args],
    ];
    return { argv, env: { ...env, ...user } };
  }

  /** The model writes an `exec`'s directory and arguments, and has a hand in a CLI provider's prompt. */
  #earnedBy(spec: ChildSpec, workingDir: string | undefined, args: string[]): Partial<PlanInput> {
    if (spec.sessionDir) return {};
    const folder = spec.kind === "exec" ? spec.workspace : workingDir;
    const workingDirs = folder ? [folder, this.#realWorkspaces.get(folder) ?? folder] : [];
    return spec.kind === "hook" || spec.kind === "mcp" ? { workingDirs, args } : { workingDirs };
  }
}

/** An earlier child may have left a link or a file in its place. That must neither lead out nor stop the next child. */
function makeUserFolder(folder: string, root: string): void {
  try {
    if (isInside(realHost.realpath(folder), realHost.realpath(root))) mkdirSync(folder, { recursive: true });
  } catch {
    // The child finds out if it needs the folder, and can repair it.
  }
}
