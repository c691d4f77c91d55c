import { dirname, isAbsolute, resolve } from "node:path";
import { isPublic, listAgents, type Settings } from "#core/config";
import { KrillError } from "#core/protocol";
import type { Host } from "./host.ts";
import { isInside } from "./paths.ts";

/** Throws if these settings promise an isolation that cannot be given here. */
export function checkSettings({ config, home }: Settings, platform: NodeJS.Platform, host: Host): void {
  const { isolation, krill, tools } = config;
  if (!isolation.enabled) {
    if (isPublic(config)) return; // See Launcher.confineExec.
    if (tools.exec.enabled && krill.workspace_scope !== "agent") {
      throw invalid(
        `krill.workspace_scope "${krill.workspace_scope}" cannot confine exec without a sandbox.`,
        ENABLE_OR_NO_EXEC,
      );
    }
    if (tools.exec.enabled && !krill.exec_network) {
      throw invalid("krill.exec_network: false cannot cut exec off without a sandbox.", ENABLE_OR_NO_EXEC);
    }
    return;
  }
  if (platform !== "linux") {
    const os = platform === "win32" ? "windows" : platform;
    const remedy = "Run Krill in its Linux container, or set isolation.enabled to false.";
    throw new KrillError("isolation_unavailable", `subprocess isolation is not supported on ${os}. ${remedy}`);
  }
  if (!isAbsolute(home) || home === "/") {
    throw invalid(`The home "${home}" cannot be the root of a sandbox.`, "Set KRILL_HOME to a folder of its own.");
  }
  for (const [index, { source, target }] of isolation.expose_paths.entries()) {
    const at = `isolation.expose_paths[${index}]`;
    if (!isAbsolute(source)) throw invalid(`${at}.source: "${source}" is relative.`, "Give an absolute path.");
    if (!isAbsolute(target)) throw invalid(`${at}.target: "${target}" is relative.`, "Give an absolute path.");
    if (!host.kind(resolve(source)))
      throw invalid(`${at}.source: ${source} does not exist.`, "Create it or remove the rule.");
  }
}

/** Layouts that work, but not in the way that their operator probably expects. */
export function layoutWarnings(settings: Settings): string[] {
  const { config, home } = settings;
  const workspaces = listAgents(config).map(({ workspace }) => workspace);
  const exposed = config.isolation.expose_paths.flatMap(({ source, mode }) => (mode === "rw" ? source : []));
  const writable = [...workspaces, ...exposed];
  const hookModules = Object.values(config.hooks.builtins).flatMap(({ enabled, module }) => (enabled && module) || []);
  return [
    ...[...config.krill.tool_modules, ...hookModules]
      .filter((module) => [home, ...writable].some((folder) => isInside(module, folder)))
      .map(
        (module) =>
          `${module} runs inside Krill, yet sandboxed commands can change it. Move it out of the home and the workspace.`,
      ),
    ...settings.secretFiles
      .filter((file) => writable.includes(dirname(file)))
      .map((file) => `To keep ${file} hidden, sandboxed commands cannot create files beside it. Move it to the home.`),
  ];
}

const ENABLE_OR_NO_EXEC = "Set isolation.enabled to true, or tools.exec.enabled to false.";

function invalid(cause: string, remedy: string): KrillError {
  return new KrillError("invalid_config", `${cause} ${remedy}`);
}

export function bwrapMissing(): KrillError {
  return new KrillError(
    "isolation_unavailable",
    "Isolation is on, but bwrap is not on the PATH. Install bubblewrap (apt install bubblewrap, dnf install bubblewrap or pacman -S bubblewrap), or set isolation.enabled to false.",
  );
}

/** Turns what bwrap printed into a cause and a remedy. */
export function bwrapRefused(stderr: string): KrillError {
  const message = `bubblewrap cannot start a sandbox: ${stderr.trim()}\n${remedyFor(stderr)}`;
  return new KrillError(
    "isolation_unavailable",
    `${message} Krill never runs a child unsandboxed while isolation.enabled is true.`,
  );
}

function remedyFor(stderr: string): string {
  if (/uid map|RTM_NEWADDR/.test(stderr)) {
    return "AppArmor restricts unprivileged user namespaces here, as Ubuntu 24.04 does. Give bwrap an AppArmor profile that allows userns, or run: sysctl kernel.apparmor_restrict_unprivileged_userns=0.";
  }
  if (/namespace|mount proc|pivot_root|make \/ slave/i.test(stderr)) {
    return "In a container, allow it with seccomp=unconfined and systempaths=unconfined (deploy/compose.sandbox.yml). On a host, enable user namespaces: sysctl kernel.unprivileged_userns_clone=1 and user.max_user_namespaces above 0.";
  }
  return "Check isolation.expose_paths: a target inside a read-only mount must already exist there.";
}
