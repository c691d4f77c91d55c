// The guard reads a command before it runs, so it stops mistakes and not a determined model. The sandbox is the boundary.
import type { Pattern } from "#core/config";
import { findInPowerShell } from "./powershell.ts";
import { findInShell } from "./shell.ts";

export interface GuardRules {
  /** Undefined: nothing counts as dangerous, and only paths are judged. */
  patterns?: { deny: Pattern[]; allow: Pattern[] };
  cwd: string;
  /** Whether the command may name this path, which is absolute or starts with `~`. */
  mayName(path: string): boolean;
  platform: NodeJS.Platform;
}

/** What reading a command turned up. */
export interface Findings {
  dangers: string[];
  /** As written, and from each folder that the command may be in by then. */
  paths: { written: string; absolute: string }[];
  syntaxError?: string;
}

export interface Refusal {
  why: string;
  /** What the model must change. */
  detail: string;
}

const HARMLESS_DEVICE = /^\/dev\/(null|zero|u?random|std(in|out|err)|fd\/\d|tty)$/;

/** Why a command must not run, if it must not. */
export function refusalOf(command: string, { patterns, cwd, mayName, platform }: GuardRules): Refusal | undefined {
  const { dangers, paths, syntaxError } = (platform === "win32" ? findInPowerShell : findInShell)(command, cwd);
  const lower = command.toLowerCase();
  if (patterns && !patterns.allow.some((pattern) => pattern.test(lower) || pattern.test(command))) {
    const detail = patterns.deny.some((pattern) => pattern.test(lower))
      ? "it matches custom_deny_patterns"
      : dangers[0];
    if (detail) return { why: "dangerous pattern detected", detail };
  }
  const outside = paths.find(({ absolute }) => !HARMLESS_DEVICE.test(absolute) && !mayName(absolute))?.written;
  if (outside !== undefined) {
    return { why: /\.\.[/\\]/.test(outside) ? "path traversal detected" : "path outside working dir", detail: outside };
  }
  // A shell runs the lines before a fault, and may read the rest otherwise than the guard did.
  return syntaxError ? { why: "not valid shell syntax", detail: syntaxError } : undefined;
}
