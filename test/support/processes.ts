import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { tieToThisProcess } from "../../services/cli/brokers/process-broker.ts";
import { until } from "./wait.ts";

export const BIN = fileURLToPath(new URL("../../dist/krill.js", import.meta.url));

export type ServiceName = "ingress" | "turn-worker" | "tool-executor" | "subturn" | "bridge";
export type Env = Record<string, string | undefined>;

/** This machine's environment without anything that would configure Krill. */
export function cleanEnv(): Env {
  const ours = /^(KRILL_(?!BROKERS)|PICOCLAW_|OPENAI_|ANTHROPIC_|GEMINI_|GOOGLE_GEMINI_|AWS_|OTEL_)/;
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !ours.test(name)));
}

/** A `krill` command as a real process. */
export class KrillProcess {
  readonly name: string;
  readonly child: ChildProcess;
  readonly exited: Promise<number | null>;
  /** The lines of stdout that are JSON. */
  readonly logs: any[] = [];
  stdout = "";
  stderr = "";

  /** `through` is a command that runs it, such as `nsenter`. */
  constructor(
    args: string[],
    env: Env,
    bin = BIN,
    readonly through: string[] = [],
  ) {
    this.name = args[0] ?? "";
    const [program, ...rest] = [...through, process.execPath, bin, ...args];
    this.child = spawn(program as string, rest, { env });
    tieToThisProcess(this.child);
    this.exited = once(this.child, "close").then(([code]) => code);
    this.child.stderr?.on("data", (chunk) => {
      this.stderr += chunk;
    });
    createInterface({ input: this.child.stdout as any }).on("line", (line) => {
      this.stdout += `${line}\n`;
      if (process.env.SHOW_LOGS) console.log(line);
      if (/^\{.*\}$/.test(line)) this.logs.push(JSON.parse(line));
    });
  }

  get alive() {
    return this.child.exitCode === null && this.child.signalCode === null;
  }

  /** The base URL of its HTTP port. */
  get url(): string {
    return this.logs.find(({ msg }) => msg === "ready")?.url;
  }

  logged(message: string | RegExp) {
    return until(`${this.name} to log ${message}`, async () => {
      const line = this.logs.find(({ msg }) => (typeof message === "string" ? msg === message : message.test(msg)));
      if (line || this.alive) return line;
      await this.exited;
      throw new Error(`${this.name} exited before it logged ${message}:\n${this.stdout}${this.stderr}`);
    });
  }

  signal(signal: NodeJS.Signals) {
    this.child.kill(signal);
  }

  stop() {
    this.signal("SIGTERM");
    return this.exited;
  }

  kill() {
    this.signal("SIGKILL");
    return this.exited;
  }
}

export async function runKrill(args: string[], env: Env, input = "") {
  const command = new KrillProcess(args, env);
  command.child.stdin?.end(input);
  const code = await command.exited;
  return { code, stdout: command.stdout, stderr: command.stderr, logs: command.logs };
}
