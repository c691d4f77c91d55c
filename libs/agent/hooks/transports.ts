import { errorText } from "#core/protocol";
import type { Child } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";
import { withDeadline } from "./deadline.ts";
import { HookProcess } from "./hook-process.ts";
import { encode, hookFailed, parseReply, type Rpc, resultOf } from "./rpc.ts";

export interface Hello {
  name: string;
  version: 1;
  modes: string[];
}

/** Generous, because an interpreter may start slowly on a busy machine. */
const HANDSHAKE_MS = 15_000;
const FIRST_RESTART_MS = 100;
const LONGEST_RESTART_MS = 10_000;

function greet(rpc: Rpc, hello: Hello): Promise<unknown> {
  return withDeadline(HANDSHAKE_MS, (signal) => rpc.call("hook.hello", hello, signal));
}

/** A child process that is restarted whenever it dies. Meanwhile calls fail at once, so approvals deny. */
export class StdioTransport implements Rpc {
  #process: HookProcess | undefined;
  #ready = false;
  #closed = false;
  #delayMs = FIRST_RESTART_MS;
  #timer: NodeJS.Timeout | undefined;

  private constructor(
    private readonly spawn: () => Child,
    private readonly hello: Hello,
    private readonly log: Logger,
  ) {}

  static async open(spawn: () => Child, hello: Hello, log: Logger): Promise<Rpc> {
    const transport = new StdioTransport(spawn, hello, log);
    await transport.#start();
    return transport;
  }

  async call(method: string, params: unknown, signal: AbortSignal): Promise<unknown> {
    return this.#running().call(method, params, signal);
  }

  notify(method: string, params: unknown): void {
    this.#running().notify(method, params);
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await this.#process?.close();
  }

  #running(): HookProcess {
    if (this.#ready && this.#process) return this.#process;
    throw hookFailed("its process is not running");
  }

  async #start(): Promise<void> {
    const process = new HookProcess(this.spawn(), this.log);
    this.#process = process;
    try {
      await greet(process, this.hello);
    } catch (error) {
      await process.close(0);
      const stderr = process.stderrTail && `\nIts stderr ends:\n${process.stderrTail}`;
      throw hookFailed(`hook.hello failed: ${errorText(error)}${stderr}`);
    }
    this.#ready = true;
    const born = performance.now();
    void process.ended.then((cause) => {
      this.#ready = false;
      if (performance.now() - born > LONGEST_RESTART_MS) this.#delayMs = FIRST_RESTART_MS;
      this.#restartLater(cause);
    });
  }

  #restartLater(reason: string): void {
    if (this.#closed) return;
    this.log.error({ reason, restartInMs: this.#delayMs }, "hook process is down");
    const restart = (): Promise<void> =>
      this.#start().then(
        () => this.log.info("hook process is back"),
        (error: unknown) => this.#restartLater(errorText(error)),
      );
    this.#timer = setTimeout(restart, this.#delayMs);
    this.#delayMs = Math.min(2 * this.#delayMs, LONGEST_RESTART_MS);
  }
}

export interface Messaging {
  request(subject: string, body: string, timeoutMs: number): Promise<string>;
  publish(subject: string, body: string): void;
}

/** A service behind a NATS subject. Whoever runs it restarts it. */
export async function openNats(subject: string, hello: Hello, nats: Messaging, longestCallMs: number): Promise<Rpc> {
  // Later than the caller's own deadline, which then tells a time-out from a failure.
  const timeoutMs = Math.max(longestCallMs, HANDSHAKE_MS) + 1000;
  let nextId = 1;
  const rpc: Rpc = {
    async call(method, params) {
      const id = nextId++;
      const reply = parseReply(await nats.request(subject, encode(method, params, id), timeoutMs));
      if (reply?.id !== id) throw hookFailed("its answer is not a JSON-RPC reply with the request's id");
      return resultOf(reply);
    },
    notify: (method, params) => nats.publish(subject, encode(method, params)),
    close: async () => {},
  };
  await greet(rpc, hello).catch((error: unknown) => {
    throw hookFailed(`hook.hello failed: ${errorText(error)}. Start the service that answers on this subject first.`);
  });
  return rpc;
}
