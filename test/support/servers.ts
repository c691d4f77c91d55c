// Redis and NATS servers with settings of a test's own, for the layouts that `startBroker` does not make.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type BrokerKind, isListening } from "../../services/cli/brokers/broker.ts";
import { tieToThisProcess } from "../../services/cli/brokers/process-broker.ts";
import { serverProgram } from "../../services/cli/brokers/start.ts";
import type { Env } from "./processes.ts";
import { until } from "./wait.ts";

/** Whether this machine has the servers as programs, and not only in Docker. */
export async function hasServerPrograms() {
  return (await serverProgram("redis")) !== undefined && (await serverProgram("nats")) !== undefined;
}

export class Server {
  readonly dir: string;
  output = "";
  #child?: ChildProcess;
  #exited?: Promise<unknown>;

  /** It runs in a folder of its own under `root`, which relative paths in `settings` start from. */
  constructor(
    readonly kind: BrokerKind,
    root: string,
    readonly port: number,
    settings: string,
    readonly options: { args?: string[]; env?: Env } = {},
  ) {
    this.dir = join(root, `${kind}-${port}`);
    mkdirSync(this.dir, { recursive: true });
    writeFileSync(join(this.dir, "server.conf"), `${settings}\n`);
  }

  /** After a kill, it starts again on the same port and data. */
  async start() {
    const program = await serverProgram(this.kind);
    if (!program) throw new Error(`This test needs a ${this.kind}-server program.`);
    const args = [...(this.kind === "nats" ? ["-c"] : []), join(this.dir, "server.conf"), ...(this.options.args ?? [])];
    const child = spawn(program.path, args, { cwd: this.dir, env: { ...program.env, ...this.options.env } });
    tieToThisProcess(child);
    this.#child = child;
    this.#exited = once(child, "close");
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (chunk) => {
        this.output = (this.output + chunk).slice(-20_000);
      });
    }
    await until(`${this.kind} to listen on ${this.port}`, () => {
      if (child.exitCode !== null) throw new Error(`${this.kind} stopped at start:\n${this.output}`);
      return isListening(this.port);
    });
    return this;
  }

  logged(text: string) {
    return until(`${this.kind} to log "${text}"`, () => this.output.includes(text));
  }

  /** Its connections stay open and say nothing, as those of a machine that lost power do. */
  freeze() {
    this.#child?.kill("SIGSTOP");
  }

  async kill(signal: NodeJS.Signals = "SIGKILL") {
    this.#child?.kill(signal);
    await this.#exited;
  }
}
