import { randomUUID } from "node:crypto";
import { z } from "zod";
import type { ToolOutcome } from "#agent/tools";
import { KrillError, sessionToken, type ToolResult, toolError } from "#core/protocol";
import { asRoot, OUTCOME_UNKNOWN, ToolJob } from "#core/turn";
import type { HeldJob } from "#infra/redis";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { SubTurnRequests, type SubTurnRuntime } from "./subturn-requests.ts";
import { runTool, type ToolServices } from "./tool-services.ts";

/** Even a tool that is safe to repeat is given up on once it has taken this many executors with it. */
const MAX_RUNS = 3;
/** How often a running call is checked for an abort whose nudge was lost. */
const LOOK_MS = 1000;
/** Less than the silence after which any process is taken for lost. */
const FRESH_MS = 400;
const MAX_CONFIRMATIONS = 5;

type CallRuntime = SubTurnRuntime & Pick<Runtime, "store">;

/** `background`: the call has answered, and work that it started goes on. */
export const CallJob = ToolJob.extend({ background: z.literal(true).optional() });
export type CallJob = z.infer<typeof CallJob>;

/** Runs one tool call at most once: record the start, run, deliver the result. */
export async function runCall(runtime: CallRuntime, services: ToolServices, job: HeldJob<CallJob>): Promise<void> {
  const { mailboxes, log } = runtime;
  const { actor, call, tool, background } = job.data;
  const answer = (result: ToolResult, durationMs = 0): Promise<unknown> =>
    mailboxes.deliver(actor, { kind: "tool_result", call, result, durationMs }, { answers: call });

  const start = await recordStart(runtime, job.data);
  if (start.name === "not_awaited") {
    await mailboxes.wake(actor, start);
    if (background) await reportLate(runtime, job.data, toolError(OUTCOME_UNKNOWN));
    return;
  }
  // A process that wakes from a freeze may find that its successor has started the call, which is not cut off at all.
  if (start.runs > 1 && !(await job.stillHeld())) {
    throw new KrillError("lock_lost", "Another executor may have taken this call over.");
  }
  if (start.runs > (services.toolbox.isRepeatable(tool) ? MAX_RUNS : 1)) {
    log.warn({ tool, call }, "a tool was cut off by a crash and is not run again");
    await answer(toolError(OUTCOME_UNKNOWN));
    return;
  }

  const began = performance.now();
  const { later, ...result } = await runWatched(runtime, services, job);
  if (later) await retryTransient(log, "note background work", () => job.update({ ...job.data, background: true }));
  await answer(result, performance.now() - began);
  if (!later) return;
  job.freeSlot();
  await reportLate(runtime, job.data, await later);
}

/** A process that was frozen may read the answer after its turn has given the call up, so a late one is asked for again. */
async function recordStart(
  { store, log }: CallRuntime,
  { actor, call }: CallJob,
): ReturnType<Runtime["store"]["startCall"]> {
  const claim = randomUUID();
  for (let confirmations = 0; ; confirmations++) {
    const asked = performance.now();
    const start = await retryTransient(log, "start a tool", () => store.startCall(actor, call, claim));
    if (performance.now() - asked < FRESH_MS || confirmations === MAX_CONFIRMATIONS) return start;
  }
}

/** Runs the tool, and cancels it if its turn stops waiting for it. */
async function runWatched(runtime: CallRuntime, services: ToolServices, job: HeldJob<CallJob>): Promise<ToolOutcome> {
  const { actor, call } = job.data;
  const cancel = new AbortController();
  const abort = (): void => cancel.abort();
  let running = true;
  const look = (): void => {
    runtime.store.isAwaited(actor, call).then(
      (awaited) => running && !awaited && abort(),
      () => {},
    );
  };
  const timer = setInterval(look, LOOK_MS);
  const stopListening = runtime.nudges.on(call, look);
  runtime.overdue.addEventListener("abort", abort);

  const subTurns = new SubTurnRequests(runtime, job);
  const outcome = await runTool(services, job.data, {
    signal: cancel.signal,
    spawnSubTurn: (config) => subTurns.spawn(config),
  });

  running = false;
  clearInterval(timer);
  stopListening();
  runtime.overdue.removeEventListener("abort", abort);
  await subTurns.allAsked();
  return outcome;
}

async function reportLate(
  { mailboxes }: Pick<Runtime, "mailboxes">,
  { tool, call, origin, turnId }: ToolJob,
  result: ToolResult,
): Promise<void> {
  const item = { kind: "late_result", tool, result, origin: asRoot(origin), turnId } as const;
  await mailboxes.deliver(sessionToken(origin.route.sessionKey), item, { id: `late-${call}` });
}
