import type { Child, Exit } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";
import { readLines } from "./lines.ts";
import { encode, hookFailed, parseReply, type Rpc, type RpcReply, resultOf } from "./rpc.ts";

const MIB = 1024 * 1024;
/** Room for a result that carries an image of the largest default size as a data URL. */
const LONGEST_REPLY = 32 * MIB;
/** Unread input beyond which events, and then requests too, are no longer queued. */
const EVENT_BACKLOG = MIB;
const REQUEST_BACKLOG = 64 * MIB;
const LOG_LINES_PER_SECOND = 100;
const STDERR_TAIL_CHARS = 2000;
const EXIT_GRACE_MS = 2000;

/** One life of a hook's process. */
export class HookProcess implements Rpc {
  /** Resolves, with the cause in words, once the process is gone. */
  readonly ended: Promise<string>;
  readonly #pending = new Map<unknown, (reply: RpcReply | Error) => void>();
  #nextId = 1;
  #cause: string | undefined;
  #stderrTail = "";
  #logged = { second: 0, lines: 0 };

  constructor(
    private readonly child: Child,
    private readonly log: Logger,
  ) {
    readLines(child.stdout, LONGEST_REPLY, (line, cut) => (cut ? this.#refuse(line) : this.#receive(line)));
    readLines(child.stderr, STDERR_TAIL_CHARS, (line) => {
      this.#stderrTail = `${this.#stderrTail}\n${line}`.slice(-STDERR_TAIL_CHARS);
      this.#logNoise("info", line, "hook stderr");
    });
    this.ended = child.exited.then((exit) => {
      this.#cause = describeExit(exit);
      for (const finish of this.#pending.values()) finish(hookFailed(this.#cause));
      return this.#cause;
    });
  }

  get stderrTail(): string {
    return this.#stderrTail.trim();
  }

  async call(method: string, params: unknown, signal: AbortSignal): Promise<unknown> {
    const id = this.#nextId++;
    this.#send(encode(method, params, id), REQUEST_BACKLOG);
    const reply = await new Promise<RpcReply | Error>((finish) => {
      this.#pending.set(id, finish);
      signal.addEventListener("abort", () => finish(signal.reason), { once: true });
    });
    this.#pending.delete(id);
    if (reply instanceof Error) throw reply;
    return resultOf(reply);
  }

  notify(method: string, params: unknown): void {
    this.#send(encode(method, params), EVENT_BACKLOG);
  }

  /** The end of its input tells a hook to exit. */
  async close(graceMs = EXIT_GRACE_MS): Promise<void> {
    this.child.stdin.end();
    const timer = setTimeout(this.child.kill, graceMs);
    await this.ended;
    clearTimeout(timer);
  }

  #send(line: string, backlog: number): void {
    const { stdin } = this.child;
    if (this.#cause || stdin.writableEnded) throw hookFailed(this.#cause ?? "it is shutting down");
    if (stdin.writableLength > backlog) throw hookFailed("it does not read its input");
    stdin.write(`${line}\n`);
  }

  #receive(line: string): void {
    const reply = parseReply(line);
    const finish = this.#pending.get(reply?.id);
    if (reply && finish) finish(reply);
    else this.#logNoise("warn", line, "hook printed a line that answers no waiting request");
  }

  /** Fails the request at once if the start of the line shows its id. Otherwise it times out. */
  #refuse(start: string): void {
    const error = hookFailed(
      `its reply is over ${LONGEST_REPLY / MIB} MiB; give a file's path in place of its content`,
    );
    this.log.warn({ reason: error.message }, "hook reply dropped");
    this.#pending.get(Number(/^[^{]*\{[^{]*"id"\s*:\s*(\d+)/i.exec(start.slice(0, 200))?.[1]))?.(error);
  }

  #logNoise(level: "info" | "warn", line: string, message: string): void {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.#logged.second) this.#logged = { second, lines: 0 };
    const count = ++this.#logged.lines;
    if (count <= LOG_LINES_PER_SECOND)
      this.log[level]({ line: line.slice(0, STDERR_TAIL_CHARS).toWellFormed() }, message);
    else if (count === LOG_LINES_PER_SECOND + 1) this.log.warn("hook prints too fast; some lines are not logged");
  }
}

function describeExit({ code, signal, error }: Exit): string {
  return error?.message ?? (signal ? `it was killed by ${signal}` : `it exited with code ${code}`);
}
