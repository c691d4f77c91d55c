import { type ChildProcess, spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import type { Socket } from "node:net";

/** Kills `pid`, which leads a session of its own, and all that it started. */
export function killTree(pid: number): void {
  if (process.platform === "win32") {
    spawn("taskkill", ["/pid", String(pid), "/t", "/f"], { stdio: "ignore", windowsHide: true }).on("error", () => {});
    return;
  }
  // Stopped first, so that the tree neither grows nor loses its parents while it is listed.
  send(-pid, "SIGSTOP");
  for (const stray of process.platform === "linux" ? descendants(pid) : []) send(stray, "SIGKILL");
  killGroup(pid);
}

export function killGroup(pid: number): void {
  if (process.platform !== "win32") send(-pid, "SIGKILL");
}

function send(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch {
    // Already gone.
  }
}

/** Finds those that left the process group too, as `timeout` and `setsid` make their commands do. */
function descendants(root: number): Set<number> {
  const table = readdirSync("/proc").flatMap((name) => (/^\d+$/.test(name) ? lineageOf(Number(name)) : []));
  const found = new Set([root]);
  for (const ancestor of found) {
    for (const { pid, parent, session } of table) if (parent === ancestor || session === ancestor) found.add(pid);
  }
  return found;
}

function lineageOf(pid: number): { pid: number; parent: number; session: number }[] {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    const [_state, parent, _group, session] = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    return [{ pid, parent: Number(parent), session: Number(session) }];
  } catch {
    return [];
  }
}

/** Each line names every live group. End of input means that Krill has died, however it died. */
const REAPER = 'while read -r line; do groups=$line; done; [ -z "$groups" ] || kill -s KILL -- $groups';

/** One idle shell that kills the children's process groups if this process cannot, as after `kill -9`. */
export class Reaper {
  readonly #groups = new Set<number>();
  #shell: ChildProcess | undefined;

  /** Call before a child starts: starting the shell afterwards would leave the child unwatched for that long. */
  prepare(): void {
    // On Windows, Node's own job object does this work.
    if (process.platform !== "win32") this.#shell ??= this.#start();
  }

  watch(pid: number): void {
    this.#groups.add(-pid);
    this.#report();
  }

  forget(pid: number): void {
    if (this.#groups.delete(-pid)) this.#report();
  }

  #report(): void {
    this.prepare();
    this.#shell?.stdin?.write(`${[...this.#groups].join(" ")}\n`);
  }

  #start(): ChildProcess {
    const shell = spawn("/bin/sh", ["-c", REAPER], { detached: true, env: {}, stdio: ["pipe", "ignore", "ignore"] });
    const replaceLater = (): void => {
      this.#shell = undefined;
    };
    shell.on("error", replaceLater).on("exit", replaceLater).unref();
    (shell.stdin as Socket | null)?.on("error", () => {}).unref();
    return shell;
  }
}
