import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join, relative, resolve } from "node:path";
import { compilePattern, isPublic, listAgents, type Pattern, type Settings } from "#core/config";
import { skillRoots } from "#core/context";
import { KrillError } from "#core/protocol";
import {
  isInside,
  locateShared,
  type Mount,
  namedMedia,
  namesIn,
  privatePaths,
  resolveLinks,
  sharedFiles,
} from "#infra/sandbox";
import type { ToolContext } from "../tool.ts";

/** `browse` is read_file and list_dir, which `allow_read_outside_workspace` lets out; `read` is every other reader. */
export type Access = "browse" | "read" | "write";
export type Place = Pick<ToolContext, "agent" | "root" | "holder">;

/** Decides which paths a tool may touch. It judges real paths only: links are resolved first. */
export class PathPolicy {
  /** Tools are kept to their root. Session scope would mean nothing without that. */
  readonly restricted: boolean;
  readonly #private: string[];
  readonly #otherSessions: string[];
  readonly #mediaDir: string;
  readonly #legacyMediaDir = join(resolveLinks(tmpdir()), "picoclaw_media");
  readonly #browseAnywhere: boolean;
  readonly #allowed: Record<"read" | "write", Pattern[]>;
  readonly #workspaces = new Map<string, string>();

  constructor(private readonly settings: Settings) {
    const { config, home } = settings;
    const scoped = config.krill.workspace_scope !== "agent";
    this.restricted = config.agents.defaults.restrict_to_workspace || scoped;
    this.#browseAnywhere = config.agents.defaults.allow_read_outside_workspace;
    this.#private = privatePaths(settings);
    this.#mediaDir = resolveLinks(join(home, "media"));
    const shared = listAgents(config).flatMap(({ workspace, archiveDir }) => [
      join(workspace, "scoped"),
      archiveDir,
      ...(isPublic(config) ? [join(workspace, "memory")] : []),
    ]);
    this.#otherSessions = scoped ? [...shared, this.#legacyMediaDir].map((path) => resolveLinks(path)) : [];
    this.#allowed = {
      read: config.tools.allow_read_paths.map(compilePattern),
      write: config.tools.allow_write_paths.map(compilePattern),
    };
  }

  /** The real path of what the model named. Throws if it is out of bounds. */
  resolve(path: string, place: Place, access: Access): string {
    if (path.includes("\0")) throw new KrillError("invalid_path", "a path cannot hold a NUL character");
    const denied = (why: string): KrillError => new KrillError("access_denied", `access denied: ${path} ${why}`);
    const shown = this.shown(place, path);
    const shared = locateShared(path, shown);
    if (shared && access === "write") throw denied("is read-only");
    const real = resolveLinks(shared ?? resolve(place.root, path));
    if (shared && shown.some(({ source }) => isInside(real, source)) && !this.#isHidden(real)) return real;
    const refusal = this.refusal(real, place, access);
    if (refusal) throw denied(refusal);
    return real;
  }

  /** What a person may read outside their folder under `public`. Of media, only the files that `text` names. */
  shown({ agent, holder }: Place, text: string): Mount[] {
    const { settings } = this;
    return isPublic(settings.config) ? [...sharedFiles(settings, agent), ...namedMedia(settings, holder, text)] : [];
  }

  #isHidden(real: string): boolean {
    return this.#isPrivate(real) && !isInside(real, this.#mediaDir);
  }

  refusal(real: string, place: Place, access: Access): string | undefined {
    // Its id cannot be guessed, so whoever can name a media file was given it.
    const isMedia = dirname(dirname(real)) === this.#mediaDir;
    if (access !== "write" && isMedia && !isPublic(this.settings.config)) return undefined;
    if (this.#isPrivate(real)) return "holds Krill's own settings or data, which tools cannot use";
    if (!this.restricted || isInside(real, this.#realRoot(place))) return undefined;
    if (this.#otherSessions.some((folder) => isInside(real, folder))) return "is outside the workspace of this session";

    const patterns = this.#allowed[access === "write" ? "write" : "read"];
    if (patterns.some((pattern) => pattern.test(real) || pattern.test(`${real}/`))) return undefined;
    if (access !== "write" && (isInside(real, this.#legacyMediaDir) || this.#isInSkill(real, place))) return undefined;
    return access === "browse" && this.#browseAnywhere ? undefined : "is outside the workspace";
  }

  /** A skill's folder may be a link. Only a SKILL.md that is really there opens it, so a planted link opens nothing else. */
  #isInSkill(real: string, { agent }: Place): boolean {
    return skillRoots(this.settings.home, agent.workspace).some(([, root]) =>
      namesIn(root).some((name) => {
        const file = resolveLinks(join(root, name, "SKILL.md"));
        const folder = resolveLinks(join(root, name));
        return (
          existsSync(file) &&
          basename(file) === "SKILL.md" &&
          (real === file || (dirname(file) === folder && isInside(real, folder)))
        );
      }),
    );
  }

  #isPrivate(real: string): boolean {
    if (/^\/proc\/.*\/(environ|mem|cmdline)$/.test(real)) return true;
    return this.#private.some((path) => isInside(real, path) || real.startsWith(`${path}.`) || real === `${path}~`);
  }

  /** Resolved once, so that swapping the root itself for a link moves no boundary. */
  #realRoot({ agent: { workspace }, root }: Place): string {
    const real = this.#workspaces.get(workspace) ?? resolveLinks(workspace);
    this.#workspaces.set(workspace, real);
    return root === workspace ? real : join(real, relative(workspace, root));
  }
}
