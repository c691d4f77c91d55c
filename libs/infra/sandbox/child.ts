import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { PassThrough, type Readable, type Writable } from "node:stream";
import { errorCode, errorText, KrillError } from "#core/protocol";
import { killGroup, killTree, Reaper } from "./process-tree.ts";

/** How long output is awaited after an exit, in case a process that got away still holds the pipes. */
const DRAIN_MS = 250;

const reaper = new Reaper();

export interface Command {
  argv: string[];
  cwd?: string;
  env: Record<string, string>;
}

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
  /** The child never started. */
  error?: KrillError;
}

export interface Child {
  pid: number | undefined;
  /** Writing to a dead child is not an error; `exited` tells of the death. */
  stdin: Writable;
  stdout: Readable;
  stderr: Readable;
  /** Resolves once the child is gone and its output has been delivered. Never rejects. */
  exited: Promise<Exit>;
  /** Kills the child and all that it started. */
  kill(): void;
}

export function startChild(command: Command): Child {
  const { argv, cwd, env } = command;
  const [program = "", ...args] = argv;
  reaper.prepare();
  const child = spawn(program, args, { cwd, env, detached: process.platform !== "win32", windowsHide: true });
  const { pid, stdin, stdout, stderr } = child;
  if (pid === undefined) {
    return failedChild(new Promise((resolve) => child.on("error", (error) => resolve(startFailure(command, error)))));
  }
  reaper.watch(pid);
  for (const stream of [stdin, stdout, stderr]) stream.on("error", () => {});

  let running = true;
  const exited = new Promise<Exit>((resolve) => {
    child.once("exit", (code, signal) => {
      running = false;
      // Background jobs end with their parent, as they would in the sandbox.
      killGroup(pid);
      reaper.forget(pid);
      // The immediate lets a busy event loop read what is already in the pipes.
      const stopReading = (): unknown => setImmediate(() => [stdout.destroy(), stderr.destroy()]);
      const timer = setTimeout(stopReading, DRAIN_MS);
      child.once("close", () => {
        clearTimeout(timer);
        resolve({ code, signal });
      });
    });
  });
  return { pid, stdin, stdout, stderr, exited, kill: () => void (running && killTree(pid)) };
}

/** A child that could not be started, so that callers have one way to learn of an end. */
export function failedChild(error: KrillError | Promise<KrillError>): Child {
  return {
    pid: undefined,
    stdin: new PassThrough().resume(),
    stdout: new PassThrough().end(),
    stderr: new PassThrough().end(),
    exited: Promise.resolve(error).then((cause) => ({ code: null, signal: null, error: cause })),
    kill() {},
  };
}

export function startFailure({ argv: [program = ""], cwd }: Pick<Command, "argv" | "cwd">, cause: unknown): KrillError {
  if (cause instanceof KrillError) return cause;
  const failure = (why: string): KrillError =>
    new KrillError("spawn_failed", `Cannot start "${program}": ${why}`, { cause });
  if (cwd && !existsSync(cwd)) return failure(`its working directory ${cwd} does not exist. Create it.`);
  if (errorCode(cause) === "ENOENT") return programMissing(program);
  if (errorCode(cause) === "EACCES") return failure("permission denied. Make it executable (chmod +x).");
  if (errorCode(cause) === "E2BIG") return failure("the command line is too long. Put the text in a file.");
  return failure(errorText(cause));
}

export function programMissing(program: string): KrillError {
  const remedy = "Install it, put it on the PATH, or give the full path of an executable file.";
  return new KrillError("spawn_failed", `Cannot start "${program}": not found. ${remedy}`);
}
