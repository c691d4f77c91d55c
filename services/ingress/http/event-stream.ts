import { once } from "node:events";
import type { ServerResponse } from "node:http";
import type { FastifyReply } from "fastify";

export const HEARTBEAT_MS = 15_000;
export const EVENT_STREAM = "text/event-stream";

/** Server-sent events to one reader. `send` waits for the reader, and one that stops reading is cut off. */
export class EventStream {
  readonly #response: ServerResponse;
  readonly #closed: AbortSignal;
  #stalled = false;

  constructor(reply: FastifyReply, closed: AbortSignal) {
    this.#response = reply.hijack().raw;
    this.#closed = closed;
    // Tells nginx not to hold events back.
    const headers = { "content-type": EVENT_STREAM, "cache-control": "no-store", "x-accel-buffering": "no" };
    this.#response.writeHead(200, headers).flushHeaders();
    const heartbeat = setInterval(() => this.#beat(), HEARTBEAT_MS);
    if (closed.aborted) clearInterval(heartbeat);
    closed.addEventListener("abort", () => clearInterval(heartbeat));
  }

  get congested(): boolean {
    return this.#response.writableNeedDrain;
  }

  /** `data` is one line. */
  async send(data: string, { event, id }: { event?: string; id?: string } = {}): Promise<void> {
    if (this.#write(`${event ? `event: ${event}\n` : ""}${id ? `id: ${id}\n` : ""}data: ${data}\n\n`)) return;
    await once(this.#response, "drain", { signal: this.#closed }).catch(() => {});
    this.#stalled = false;
  }

  end(): void {
    if (this.congested) this.#response.destroy();
    else this.#response.end();
  }

  #write(text: string): boolean {
    return this.#response.writableEnded || this.#response.write(text);
  }

  #beat(): void {
    if (this.#stalled && this.congested) this.#response.destroy();
    this.#stalled = this.congested;
    if (!this.congested) this.#write(": keep-alive\n\n");
  }
}
