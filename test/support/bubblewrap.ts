import { spawnSync } from "node:child_process";
import { it } from "vitest";

function probe(): string | undefined {
  if (process.platform !== "linux") return `bubblewrap does not run on ${process.platform}`;
  const flags = ["--unshare-pid", "--unshare-net", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev"];
  const { error, status, stderr } = spawnSync("bwrap", [...flags, "true"], { encoding: "utf8" });
  if (error) return "bwrap is not on the PATH";
  return status === 0 ? undefined : stderr.trim();
}

/** Why bubblewrap cannot run on this machine; undefined if it can. */
export const bubblewrapProblem = probe();

/** A test that needs the real sandbox. Without one it skips with the reason, except in CI, where it fails. */
export function itSandboxed(name: string, test: () => Promise<void>, timeoutMs?: number): void {
  it(name, { timeout: timeoutMs ?? 60_000 }, async ({ skip }) => {
    if (bubblewrapProblem && process.env.CI) throw new Error(`CI must run the sandbox tests: ${bubblewrapProblem}`);
    skip(bubblewrapProblem !== undefined, bubblewrapProblem);
    await test();
  });
}
