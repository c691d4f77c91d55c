import type { Mount } from "./mount-plan.ts";

export type ChildKind = "exec" | "provider" | "hook" | "mcp";

export interface ChildSpec {
  kind: ChildKind;
  /** The program and its arguments. No shell reads them. */
  argv: string[];
  cwd?: string;
  /** Added to Krill's environment, less its secrets. */
  env?: Record<string, string>;
  /** For `exec`: the agent's workspace, which the sandbox shows even if it lies outside the home. */
  workspace?: string;
  /** For `exec` under session scope: the folder that the sandbox shows in place of the home. */
  sessionDir?: string;
  /** More for the sandbox to show. */
  mounts?: Mount[];
}

export interface RunSpec extends ChildSpec {
  input?: string;
  /** 0: no limit. */
  timeoutMs: number;
  /** Kept of stdout, and of stderr. The rest is read and dropped. */
  maxOutputBytes: number;
  /** Kept of the end of each, besides. */
  endBytes?: number;
  signal?: AbortSignal;
}
