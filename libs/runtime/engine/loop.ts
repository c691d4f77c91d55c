import { agentFault } from "#core/config";
import { errorText, KrillError } from "#core/protocol";
import {
  announceSteering,
  conclude,
  endTurn,
  isQueued,
  nextStep,
  poll,
  readSignal,
  refuse,
  type Session,
  type Step,
  skipCalls,
  type TurnFailure,
} from "#core/turn";
import type { Rest } from "#runtime/actors";
import { type Activation, type ActivationWith, Interruption } from "./activation.ts";
import { abandonCall, approveCall, reviewResult, screenCall, startCall } from "./call-steps.ts";
import { runCommand } from "./commands.ts";
import { openTurnFor, prepareMessages, thoseThatFit } from "./intake.ts";
import { loadSession } from "./load.ts";
import { lacksFiles, refreshPromptFiles, retryLater } from "./missing-files.ts";
import { callModel, reviewReply } from "./model-steps.ts";
import { requestSummaryIfDue } from "./summaries.ts";

/** How long a turn keeps its slot for a tool. After that it waits without one, and the result wakes it. */
const TOOL_WAIT_MS = 1000;

export interface LoopOptions {
  /** False on the urgent queues, whose activations may only read signals. */
  hasSlot: boolean;
  draining: AbortSignal;
  /** Whether the next turn should queue: others may be waiting, or the config has been reloaded. */
  shouldYield(): boolean;
}

/** Runs an actor until it has nothing to do, must wait, or should be another worker's. */
export async function runLoop(activation: Activation, { hasSlot, draining, shouldYield }: LoopOptions): Promise<void> {
  const { session } = activation;
  let hasWorked = false;

  for (;;) {
    const step = nextStep(session);
    const opensWork = step.kind === "begin_turn" || step.kind === "command";
    const needsSlot = opensWork || step.kind === "call_model" || step.kind === "screen_call";
    // A chat that always has a next message goes to the back of the queue after each turn or command.
    const yields = !hasSlot || draining.aborted || (opensWork && hasWorked && shouldYield());

    const hadTurn = session.state.turn !== undefined;
    const rest = needsSlot && yields ? "scheduled" : await attempt(activation, step);
    const turnEnded = hadTurn && !session.state.turn;
    hasWorked ||= turnEnded || step.kind === "command";
    if (turnEnded) requestSummaryIfDue(activation);
    if (rest && (await activation.release(rest))) return;
  }
}

/** Performs a step. Whatever goes wrong in it ends its turn with an error, and the session goes on. */
async function attempt(activation: Activation, step: Step): Promise<Rest | undefined> {
  if (step.kind === "rest") return step.as;
  if (step.kind === "await_tool") return awaitTool(activation);
  try {
    const fault = removedAgent(activation.session, step);
    if (fault) throw fault;
    if (activation.services.remoteWorkspace) await refreshPromptFiles(activation, step);
    await performStep(activation, step);
  } catch (error) {
    if (lacksFiles(step, error)) {
      retryLater(activation.session);
      return "waiting";
    }
    if (error instanceof Interruption) {
      if (error.reason === "lock_lost") throw error;
      return error.reason === "overdue" ? "scheduled" : undefined;
    }
    if (step.kind !== "read_signal") giveUp(activation.session, failureOf(activation, error), step);
    else activation.services.log.error({ err: error, signal: step.item.kind }, "a signal could not be read");
  }
  return undefined;
}

/** Nothing more is done as an agent that a reload has removed. Signals are still read, so that its turn can be stopped. */
function removedAgent(session: Session, step: Step): KrillError | undefined {
  if (["load", "read_signal", "announce", "discard"].includes(step.kind)) return undefined;
  const { origin } =
    step.kind === "command" ? step.item : step.kind === "begin_turn" ? (step.items[0] ?? session) : session;
  return agentFault(session.config, origin.route);
}

async function awaitTool(activation: ActivationWith<never>): Promise<Rest | undefined> {
  return (await activation.commit()) || (await activation.awaitMail(TOOL_WAIT_MS)) ? undefined : "waiting";
}

export async function performStep(
  activation: Activation,
  step: Exclude<Step, { kind: "rest" | "await_tool" }>,
): Promise<void> {
  const { session } = activation;
  switch (step.kind) {
    case "load":
      return loadSession(activation);
    case "read_signal":
      return readSignal(session, step.item);
    case "discard":
      return session.take(step.item);
    case "announce":
      return announceSteering(session, step.item);
    case "command":
      return runCommand(activation, step.item);
    case "begin_turn":
      return openTurnFor(activation, await prepareMessages(activation, thoseThatFit(activation, step.items)), {
        skipSteering: step.continued,
      });
    case "poll": {
      const steering = thoseThatFit(activation, step.steering);
      // After a refusal, the message behind it may steer.
      if (steering.length === 0 && step.steering.length > 0) return;
      return poll(session, await prepareMessages(activation, steering));
    }
    case "call_model":
      return callModel(activation);
    case "accept_reply":
      return reviewReply(activation, step.phase);
    case "conclude":
      return conclude(session, step.content);
    case "skip_for_interrupt":
      return skipCalls(session, "interrupt");
    case "screen_call":
      return screenCall(activation, step.call);
    case "abandon_call":
      return abandonCall(session);
    case "approve_call":
      return approveCall(activation, step.invocation);
    case "start_call":
      return startCall(activation, step.invocation);
    case "finish_call":
      return reviewResult(activation, step.stage);
    default:
      return step satisfies never;
  }
}

function failureOf({ services, session }: ActivationWith<"log">, error: unknown): TurnFailure {
  const message = session.env.redact(errorText(error));
  if (error instanceof KrillError) return { code: error.code, message };
  services.log.error({ err: error, session: session.actor }, "a step failed");
  return {
    code: "internal_error",
    message: `Krill failed on this message: ${message}. Send it again; the worker's log has details.`,
  };
}

/** Answers whatever `step` was working for with an error. */
export function giveUp(session: Session, failure: TurnFailure, step: Step): void {
  session.draft.progressed = true;
  if (step.kind === "command") return refuse(session, [step.item], failure.code, failure.message);
  if (session.state.turn) return endTurn(session, { status: "error", ...failure });
  const items = step.kind === "begin_turn" ? step.items : session.mailbox.filter(isQueued);
  refuse(session, items, failure.code, failure.message);
}
