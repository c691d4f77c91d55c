import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { KrillError, parseJson } from "#core/protocol";

export const SERVICES = ["ingress", "turn-worker", "tool-executor", "subturn"];
const BIN = fileURLToPath(new URL("../../krill.js", import.meta.url));
const RESTART_DELAY_MS = 1000;

const LogLine = z.looseObject({ level: z.number(), msg: z.string(), url: z.string().optional() });
export type LogLine = z.infer<typeof LogLine>;

function parseLine(line: string): LogLine {
  return LogLine.safeParse(parseJson(line)).data ?? { level: 40, msg: line };
}

/** Runs the services as child processes, and starts again any that dies. */
export class Supervisor {
  readonly #children = new Map<string, ChildProcess>();
  readonly #onLog: (line: string, parsed: LogLine) => void;
  #stopping = false;

  constructor(onLog: (line: string, parsed: LogLine) => void) {
    this.#onLog = onLog;
  }

  /** Resolves with the URL of ingress once all are ready. */
  async start({ bridge }: { bridge: boolean }): Promise<string | undefined> {
    const names = bridge ? [...SERVICES, "bridge"] : SERVICES;
    const [ingress] = await Promise.all(names.map((name) => this.#launch(name)));
    for (const name of names) void this.#keepAlive(name);
    return ingress?.url;
  }

  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<void> {
    this.#stopping = true;
    const running = [...this.#children.values()].filter(
      (child) => child.exitCode === null && child.signalCode === null,
    );
    await Promise.all(running.map((child) => child.kill(signal) && once(child, "exit")));
  }

  #launch(name: string): Promise<LogLine> {
    const env = name === "ingress" ? process.env : { ...process.env, KRILL_HTTP_PORT: "" };
    // Detached, so that Ctrl-C reaches only this process, which decides what it means.
    const child = fork(BIN, [name], { env, detached: true, stdio: ["ignore", "pipe", "pipe", "ipc"] });
    this.#children.set(name, child);
    return new Promise((resolve, reject) => {
      let last = "it printed nothing";
      for (const input of [child.stdout, child.stderr] as Readable[]) {
        createInterface({ input }).on("line", (line) => {
          const parsed = parseLine(line);
          last = parsed.msg;
          this.#onLog(line, parsed);
          if (parsed.msg === "ready") resolve(parsed);
        });
      }
      child.once("close", () => reject(new KrillError("service_failed", `${name} could not start: ${last}`)));
    });
  }

  async #keepAlive(name: string): Promise<void> {
    for (;;) {
      const child = this.#children.get(name) as ChildProcess;
      if (child.exitCode === null && child.signalCode === null) await once(child, "exit");
      if (this.#stopping) return;
      const notice = { level: 40, name: "up", msg: `${name} ended, and is started again` };
      this.#onLog(JSON.stringify(notice), notice);
      await sleep(RESTART_DELAY_MS);
      if (this.#stopping) return;
      await this.#launch(name).catch(() => {});
    }
  }
}
