import { KrillError } from "#core/protocol";
import type { Config } from "./schema.ts";
import { getPath, type Tree } from "./tree.ts";

/** The defaults that `public` changes. A value that the operator has set stays. */
const PUBLIC_DEFAULTS = { workspace_scope: "person", exec_network: false } as const;
const PUBLIC_LIMITS = {
  messages_per_sender_per_minute: 60,
  disk_mb_per_person: 100,
  schedules_per_person: 20,
  schedule_pause_sec: 60,
};

export function isPublic({ krill }: Config): boolean {
  return krill.audience === "public";
}

export function hasSpendingCap({ krill: { limits } }: Config): boolean {
  return limits.usd_per_sender_per_day > 0 || limits.usd_per_account_per_day > 0;
}

export function isOperator({ krill }: Config, channel: string, sender: string): boolean {
  return krill.operators.some((operator) => {
    const [, named = "", id] = /^([^:]*):(.*)$/s.exec(operator) ?? [];
    return named.trim().toLowerCase() === channel && id?.trim() === sender;
  });
}

/** Returns a warning for each setting that weakens `public`. */
export function applyAudience(config: Config, file: Tree): string[] {
  if (!isPublic(config)) return [];
  const { krill, agents, tools } = config;
  const unset = (defaults: object, ...path: string[]): object =>
    Object.fromEntries(Object.entries(defaults).filter(([key]) => getPath(file, [...path, key]) == null));
  Object.assign(krill, unset(PUBLIC_DEFAULTS, "krill"));
  Object.assign(krill.limits, unset(PUBLIC_LIMITS, "krill", "limits"));
  if (krill.workspace_scope === "agent") {
    const remedy = 'Remove it, or set it to "person" or "session".';
    throw new KrillError(
      "invalid_config",
      `krill.workspace_scope "agent" gives everybody the same files, which krill.audience "public" forbids. ${remedy}`,
    );
  }

  const warnings: string[] = [];
  if (agents.defaults.allow_read_outside_workspace) {
    agents.defaults.allow_read_outside_workspace = false;
    warnings.push('agents.defaults.allow_read_outside_workspace is ignored under krill.audience "public".');
  }
  if (tools.allow_write_paths.length > 0 || config.isolation.expose_paths.some(({ mode }) => mode === "rw")) {
    warnings.push(
      "Everybody shares what tools.allow_write_paths and a writable isolation.expose_paths name. Keep nothing private there.",
    );
  }
  return warnings;
}
