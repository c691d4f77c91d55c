import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { errorText, sessionToken, sha256, toolError } from "#core/protocol";
import { awaitsTimer, type Draft, type Effect, Post, parseState } from "#core/turn";
import { EVERYONE, UNDELIVERABLE } from "#infra/nats";
import { type HeldJob, QUEUES } from "#infra/redis";
import { observeEvent } from "#infra/telemetry";
import { giveSpawnAnswer } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import type { Services } from "./turn-services.ts";

/** How long a worker holds a timer that it fetched too early, before it puts it back. */
const EARLY_HOLD_MS = 1000;

export const BackgroundJob = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("timer"), post: Post /** By Redis's clock. */, due: z.number().optional() }),
  z.object({ kind: z.literal("summarize"), actor: z.string(), generation: z.number() }),
  z.object({ kind: z.literal("archive"), actor: z.string() }),
]);
export type BackgroundJob = z.infer<typeof BackgroundJob>;

export type OutboxRuntime = Pick<
  Runtime,
  "log" | "bus" | "redis" | "nudges" | "queues" | "store" | "mailboxes" | "fleet"
>;

async function deliverPost(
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
    await retryTransient(runtime.log, effect.kind.replace("_", " "), () => perform(runtime, effect)).catch((error) =>
      abandon(runtime, effect, error),
    );
  }
}

/** An effect that can never be performed must not hold up those after it, or its session. */
async function abandon({ log, bus, mailboxes }: OutboxRuntime, effect: Effect, error: unknown): Promise<void> {
  const reason = `Krill could not ${effect.kind.replace("_", " ")}: ${errorText(error)}.`;
  log.error({ err: error, effect: effect.kind }, "an effect failed for good");
  // Whoever waits for the effect hears of it as far as that is possible.
  const told: Promise<unknown>[] = [];
  if (effect.kind === "run_tool") {
    const { actor, call } = effect.job;
    told.push(
      mailboxes.deliver(
        actor,
        { kind: "tool_result", call, result: toolError(reason), durationMs: 0 },
        { answers: call },
      ),
    );
  }
  const body = JSON.stringify(effect.kind === "publish" ? effect.message : { kind: effect.kind });
  const letter = { code: UNDELIVERABLE, reason, subject: "", body, time: new Date().toISOString() };
  const id = sha256(JSON.stringify(effect));
  told.push(retryTransient(log, "publish a dead letter", () => bus.publishDeadLetter("system", id, letter)));
  await Promise.allSettled(told);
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
  runtime: Pick<Runtime, "queues" | "store" | "fleet">,
  { timer, at, post }: Extract<Effect, { kind: "set_timer" }>,
): Promise<void> {
  const { clock } = runtime.fleet;
  const delay = Math.max(at - clock.now(), 0);
  const job: BackgroundJob = { kind: "timer", post, due: at };
  await runtime.queues.add(QUEUES.background, `timer-${timer}`, job, {
    delay,
    timestamp: Math.min(clock.now(), Date.now()),
  });
  if (!(await isAwaited(runtime, post))) await clearTimer(runtime, timer);
}

async function isAwaited({ store }: Pick<Runtime, "store">, post: Post): Promise<boolean> {
  return awaitsTimer(parseState((await store.inspect(post.to))?.stateJson), post.letter);
}

/** BullMQ hands out a delayed job by the clock of whoever fetches it, so a fast clock gets timers early. */
export async function fireTimer(
  runtime: Pick<Runtime, "mailboxes" | "fleet" | "store">,
  { post, due = 0 }: Extract<BackgroundJob, { kind: "timer" }>,
  { freeSlot, postpone }: Pick<HeldJob<unknown>, "freeSlot" | "postpone">,
): Promise<void> {
  const early = due - runtime.fleet.clock.now();
  if (early > 0) {
    freeSlot();
    await sleep(Math.min(early, EARLY_HOLD_MS));
  }
  if (early <= EARLY_HOLD_MS) return deliverPost(runtime, post);
  // A job that is held cannot be removed, so the timer may have been cleared in vain.
  if (await isAwaited(runtime, post)) postpone(Math.min(due, Date.now() + early - EARLY_HOLD_MS));
}

function clearTimer({ queues }: Pick<Runtime, "queues">, timer: string): Promise<void> {
  return queues.remove(QUEUES.background, `timer-${timer}`);
}
