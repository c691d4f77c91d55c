import { type JSONRPCMessage, parseJSONRPCMessage, type Transport } from "@modelcontextprotocol/client";
import type { Child } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";

export const MAX_MESSAGE_CHARS = 64 * 1024 * 1024;
const STDERR_TAIL_CHARS = 2000;
const EXIT_GRACE_MS = 1000;

/** The SDK's stdio transport starts its own process, which would bypass the launcher and so the sandbox. */
export class ChildTransport implements Transport {
  /** By these two the SDK knows a stdio transport, on which silence means an older server and not an outage. */
  readonly pid = null;
  readonly stderr = null;
  onmessage?: (message: JSONRPCMessage) => void;
  onclose?: () => void;
  farewell?: string;
  #child: Child | undefined;
  #unread = "";

  constructor(
    private readonly spawn: () => Child,
    private readonly log: Logger,
  ) {}

  async start(): Promise<void> {
    const child = this.spawn();
    this.#child = child;
    if (child.pid === undefined) throw (await child.exited).error;
    let stderr = "";
    child.stdout.setEncoding("utf8").on("data", (text: string) => this.#read(text));
    child.stderr.setEncoding("utf8").on("data", (text: string) => {
      stderr += text;
      // Cut at a line, so that no half of a secret is left for the filter to miss.
      if (stderr.length > STDERR_TAIL_CHARS) stderr = stderr.slice(-STDERR_TAIL_CHARS).replace(/^.*\n?/, "");
    });
    void child.exited.then(({ error, code, signal }) => {
      this.farewell ??= error?.message ?? `it exited (${signal ?? `code ${code}`}). ${stderr}`.trim();
      this.onclose?.();
    });
  }

  async send(message: JSONRPCMessage): Promise<void> {
    this.#child?.stdin.write(`${JSON.stringify(message)}\n`);
  }

  async close(): Promise<void> {
    const child = this.#child;
    if (!child) return;
    child.stdin.end();
    const timer = setTimeout(child.kill, EXIT_GRACE_MS);
    await child.exited;
    clearTimeout(timer);
  }

  #read(text: string): void {
    const [first = "", ...rest] = text.split("\n");
    const lines = [this.#unread + first, ...rest];
    this.#unread = lines.pop() ?? "";
    for (const line of lines) this.#deliver(line);
    if (this.#unread.length <= MAX_MESSAGE_CHARS) return;
    this.#unread = "";
    this.farewell = "it sent a message of more than 64 MB";
    this.#child?.kill();
  }

  #deliver(line: string): void {
    let message: JSONRPCMessage;
    try {
      message = parseJSONRPCMessage(JSON.parse(line));
    } catch {
      this.log.debug({ length: line.length }, "skipped a line that is not JSON-RPC");
      return;
    }
    this.onmessage?.(message);
  }
}
