import { z } from "zod";
import { sessionToken } from "#core/protocol";
import { awaitsTimer, type Draft, type Effect, Post, parseState } from "#core/turn";
import { EVERYONE } from "#infra/nats";
import { QUEUES } from "#infra/redis";
import { observeEvent } from "#infra/telemetry";
import { giveSpawnAnswer } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import type { Services } from "./turn-services.ts";

export const BackgroundJob = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("timer"), post: Post }),
  z.object({ kind: z.literal("summarize"), actor: z.string(), generation: z.number() }),
  z.object({ kind: z.literal("archive"), actor: z.string() }),
]);
export type BackgroundJob = z.infer<typeof BackgroundJob>;

export type OutboxRuntime = Pick<Runtime, "log" | "bus" | "redis" | "nudges" | "queues" | "store" | "mailboxes">;

export async function deliverPost(
  { mailboxes }: Pick<Runtime, "mailboxes">,
  { to, letter: item, id, answers }: Post,
): Promise<void> {
  await mailboxes.deliver(to, item, { id, answers });
}

export function addBackgroundJob(
  { queues }: Pick<Runtime, "queues">,
  id: string,
  job: BackgroundJob,
  delay = 0,
): Promise<void> {
  return queues.add(QUEUES.background, `${job.kind}-${id}`, job, { delay });
}

export function publishEvents({ bus, hooks }: Services<"bus" | "hooks">, events: Draft["events"]): void {
  for (const { root, event, trace } of events) {
    observeEvent(event, trace);
    hooks.observe(bus.event(sessionToken(root), event));
  }
}

/** Performs committed effects in order, waiting out any outage. */
export async function performEffects(runtime: OutboxRuntime, effects: Effect[]): Promise<void> {
  for (const effect of effects) {
    await retryTransient(runtime.log, effect.kind.replace("_", " "), () => perform(runtime, effect));
  }
}

async function perform(runtime: OutboxRuntime, effect: Effect): Promise<void> {
  switch (effect.kind) {
    case "publish":
      return runtime.bus.send(effect.message);
    case "post":
      return deliverPost(runtime, effect.post);
    case "set_timer":
      return setTimer(runtime, effect);
    case "clear_timer":
      return clearTimer(runtime, effect.timer);
    case "run_tool":
      return runtime.queues.add(QUEUES.tools, effect.job.call, effect.job);
    case "cancel_tool":
      return runtime.nudges.send(EVERYONE, effect.call);
    case "answer_spawn":
      return giveSpawnAnswer(runtime, effect.request, effect.result);
    case "summarize":
      // One job id for each session, so one summary at a time.
      return addBackgroundJob(runtime, effect.actor, effect);
    default:
      return effect satisfies never;
  }
}

/** A worker that has lost its lock may get here after its successor has cleared the timer, so it looks afterwards. */
async function setTimer(
  runtime: Pick<Runtime, "queues" | "store">,
  { timer, at, post }: Extract<Effect, { kind: "set_timer" }>,
): Promise<void> {
  await addBackgroundJob(runtime, timer, { kind: "timer", post }, Math.max(at - Date.now(), 0));
  const state = parseState((await runtime.store.inspect(post.to))?.stateJson);
  if (!awaitsTimer(state, post.letter)) await clearTimer(runtime, timer);
}

function clearTimer({ queues }: Pick<Runtime, "queues">, timer: string): Promise<void> {
  return queues.remove(QUEUES.background, `timer-${timer}`);
}
