import type { ToolResult } from "#protocol";
import type { ToolJob } from "#turn";
import type { Runtime } from "./runtime.ts";

const SUBJECT = "krill.internal.quick-calls";
const TIMEOUT_MS = 1000;

/**
 * Tools that change nothing and take less time than a job takes to queue. They go straight to an executor by request
 * and reply, with no record: running one twice is harmless, so whatever goes wrong, the caller queues it as usual.
 */
export function isQuick(tool: string): boolean {
  return tool === "read_file" || tool === "list_dir";
}

/** Undefined if no executor gave a result in time. */
export async function askQuickCall({ bus }: Runtime, job: ToolJob): Promise<ToolResult | undefined> {
  try {
    const reply = await bus.nats.request(SUBJECT, JSON.stringify(job), { timeout: TIMEOUT_MS });
    return reply.data.length > 0 ? reply.json() : undefined;
  } catch {
    return undefined;
  }
}

/** `run` may decline with undefined. Returns the function that stops serving. */
export function serveQuickCalls({ bus }: Runtime, run: (job: ToolJob) => Promise<ToolResult | undefined>): () => void {
  const subscription = bus.nats.subscribe(SUBJECT, {
    queue: "executors",
    async callback(error, request) {
      if (error || !request.reply) return;
      const answer = async (): Promise<string> => {
        const job = request.json<ToolJob>();
        return (isQuick(job.tool) && JSON.stringify(await run(job))) || "";
      };
      const body = await answer().catch(() => "");
      bus.cast(request.reply, Buffer.byteLength(body) > bus.maxBytes ? "" : body);
    },
  });
  return () => subscription.unsubscribe();
}
