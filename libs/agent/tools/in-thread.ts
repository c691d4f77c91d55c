import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { errorCode, KrillError } from "#core/protocol";

const LIMITS = { ms: 30_000, megabytes: 512 };
const LOOK_MS = 50;

/**
 * Runs a parser in a thread and returns the text that it posts. A large or hostile input can take minutes and
 * gigabytes, and other tools must go on meanwhile.
 */
export async function inThread(script: URL, workerData: object, signal: AbortSignal, limits = LIMITS): Promise<string> {
  const tooMuch = (what: string): KrillError => new KrillError("too_complex", `reading it takes more than ${what}`);
  const resourceLimits = { maxOldGenerationSizeMb: limits.megabytes };
  const worker = new Worker(script, { workerData, resourceLimits, execArgv: [] });
  const [began, before] = [Date.now(), process.memoryUsage.rss()];
  const watch = setInterval(() => {
    if (Date.now() - began > limits.ms) worker.emit("error", tooMuch(`${limits.ms / 1000} s`));
    // The heap's limit does not count buffers, which is where an archive is unpacked to.
    const grown = (process.memoryUsage.rss() - before) / 2 ** 20;
    if (grown > 2 * limits.megabytes) worker.emit("error", tooMuch(`${limits.megabytes} MB of memory`));
  }, LOOK_MS);
  worker.on("error", () => {});
  try {
    const [text] = await once(worker, "message", { signal });
    return text;
  } catch (error) {
    throw errorCode(error) === "ERR_WORKER_OUT_OF_MEMORY" ? tooMuch(`${limits.megabytes} MB of memory`) : error;
  } finally {
    clearInterval(watch);
    await worker.terminate();
  }
}
