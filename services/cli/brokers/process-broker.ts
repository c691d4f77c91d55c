import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { KrillError } from "#core/protocol";
import {
  type Broker,
  type BrokerKind,
  type BrokerOptions,
  freePort,
  READY_LINE,
  urlOf,
  writeSettings,
} from "./broker.ts";
import type { Program } from "./programs.ts";

const PORT_TRIES = 5;

/** Ends `child` if this process dies without doing so: a shell waits on a pipe that only we hold open. */
export function tieToThisProcess(child: ChildProcess): void {
  if (process.platform === "win32" || child.pid === undefined) return;
  const script = 'read -r _ || { kill "$0"; kill -CONT "$0"; }';
  const watcher = spawn("sh", ["-c", script, String(child.pid)], {
    detached: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
  watcher.stdin.on("error", () => {});
  child.once("exit", () => watcher.stdin.end("\n"));
}

export async function startProcess(kind: BrokerKind, program: Program, options: BrokerOptions): Promise<Broker> {
  for (let tries = 1; ; tries++) {
    try {
      return await startOn(options.port ?? (await freePort()), kind, program, options);
    } catch (error) {
      // Another process may take a free port before the server does.
      const raced = options.port === undefined && /address already in use/i.test(String(error));
      if (!raced || tries === PORT_TRIES) throw error;
    }
  }
}

async function startOn(port: number, kind: BrokerKind, program: Program, options: BrokerOptions): Promise<Broker> {
  const { dir, password } = options;
  const file = await writeSettings(kind, { host: "127.0.0.1", port, dir }, options);

  // Detached, so that Ctrl-C in a terminal does not end it before the services have drained.
  const child = spawn(program.path, kind === "redis" ? [file] : ["-c", file], { env: program.env, detached: true });
  tieToThisProcess(child);
  const exited = once(child, "exit");
  await new Promise<void>((resolve, reject) => {
    let output = "";
    const read = (chunk: Buffer): void => {
      output = (output + chunk).slice(-2000);
      if (READY_LINE[kind].test(output)) resolve();
    };
    child.stdout.on("data", read);
    child.stderr.on("data", read);
    child.once("close", () =>
      reject(new KrillError("broker_failed", `${program.path} stopped at start:\n${output.trim()}`)),
    );
    exited.catch(reject);
  });

  const end = async (signal: NodeJS.Signals): Promise<void> => {
    child.kill(signal);
    await exited;
  };
  return {
    url: urlOf(kind, port, password),
    port,
    pid: child.pid,
    stop: () => end("SIGTERM"),
    kill: () => end("SIGKILL"),
  };
}
