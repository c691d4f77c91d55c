import type { FastifyReply } from "fastify";
import { EventStream, HEARTBEAT_MS } from "./event-stream.ts";

export interface Streaming {
  /** Sends the opening events. */
  open(stream: EventStream): Promise<void>;
  /** Calls `opened` before it sends anything. */
  run(opened: () => Promise<EventStream>): Promise<void>;
  fail(stream: EventStream, error: unknown): Promise<void>;
}

/** The stream opens late, so that an early failure can still have its own status. */
export async function streamLate(reply: FastifyReply, signal: AbortSignal, streaming: Streaming): Promise<void> {
  let stream: Promise<EventStream> | undefined;
  const open = async (): Promise<EventStream> => {
    const events = new EventStream(reply, signal);
    await streaming.open(events);
    return events;
  };
  const opened = (): Promise<EventStream> => {
    stream ??= open();
    return stream;
  };
  const impatience = setTimeout(opened, HEARTBEAT_MS);
  try {
    await streaming.run(opened);
    await (await opened()).send("[DONE]");
  } catch (error) {
    if (!stream) throw error;
    if (!signal.aborted) await streaming.fail(await stream, error);
  } finally {
    clearTimeout(impatience);
    (await stream)?.end();
  }
}
