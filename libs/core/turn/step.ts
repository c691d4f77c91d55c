import type { ToolCall } from "#core/protocol";
import { isReport } from "./commands.ts";
import type { Invocation } from "./effects.ts";
import { isDisowned } from "./follow-up.ts";
import { nextOpening, type Opening, pendingSteering } from "./mailbox.ts";
import { isQueued, type MailboxItem, type MessageItem, type Signal } from "./mailbox-items.ts";
import type { Session } from "./session.ts";
import { type Batch, type CallStage, isActive, type Phase, type Turn } from "./state.ts";

/** Steps that never touch the phase of a turn without ending it, so they may run beside a model call or a hook. */
export type SideStep =
  | { kind: "read_signal"; item: MailboxItem & Signal }
  | { kind: "discard"; item: MessageItem }
  | { kind: "announce"; item: MessageItem }
  | Extract<Opening, { kind: "command" }>;

export type Step =
  | SideStep
  | Opening
  | { kind: "load" }
  | { kind: "poll"; steering: MessageItem[] }
  | { kind: "call_model" }
  | { kind: "accept_reply"; phase: Extract<Phase, { kind: "replied" }> }
  | { kind: "conclude"; content: string }
  | { kind: "skip_for_interrupt" }
  | { kind: "screen_call"; call: ToolCall }
  | { kind: "abandon_call" }
  | { kind: "approve_call"; invocation: Invocation }
  | { kind: "start_call"; invocation: Invocation }
  | { kind: "await_tool" }
  | { kind: "finish_call"; stage: Extract<CallStage, { kind: "ran" }> }
  | { kind: "rest"; as: "idle" | "waiting" | "gone" };

/** The whole control flow of an actor. It reads only what is committed, so any worker picks the same step. */
export function nextStep(session: Session): Step {
  const { homeAgent, turn, children } = session.state;
  if (homeAgent === undefined && !session.isSubTurn && session.mailbox.length > 0) return { kind: "load" };

  const step = nextSideStep(session) ?? (turn ? nextTurnStep(session, turn) : nextOpening(session));
  if (step) return step;
  if (children.some(isActive)) return { kind: "rest", as: "waiting" };
  return { kind: "rest", as: session.isSubTurn ? "gone" : "idle" };
}

export function nextSideStep(session: Session): SideStep | undefined {
  const { turn } = session.state;
  for (const item of session.mailbox) {
    if (item.kind === "message" && isDisowned(session, item.origin)) return { kind: "discard", item };
    if (isQueued(item)) continue;
    // An interrupt sent while its message waited for a worker is read once that message's turn is open.
    const early = item.kind === "interrupt" && !turn && !item.duringTurn && nextOpening(session);
    if (!early) return { kind: "read_signal", item };
  }
  if (!turn) return undefined;

  for (const item of session.mailbox) {
    if (item.kind === "command" && isReport(item.command)) return { kind: "command", item };
    if (item.kind === "message" && item.source !== "system" && !turn.announced.includes(item.id)) {
      return { kind: "announce", item };
    }
  }
  return undefined;
}

function nextTurnStep(session: Session, turn: Turn): Step {
  const { phase } = turn;
  switch (phase.kind) {
    case "poll":
      return { kind: "poll", steering: phase.skipSteering ? [] : pendingSteering(session) };
    case "model":
      return { kind: "call_model" };
    case "replied":
      return { kind: "accept_reply", phase };
    case "answered":
      return { kind: "conclude", content: phase.content };
    case "tools":
      return nextCallStep(turn, phase);
  }
}

function nextCallStep(turn: Turn, { stage, calls }: Batch): Step {
  const hasStarted = ["screening", "running", "child", "ran"].includes(stage.kind);
  if (turn.interrupt && !hasStarted) return { kind: "skip_for_interrupt" };

  switch (stage.kind) {
    case "new":
      return { kind: "screen_call", call: calls[0] as ToolCall };
    case "screening":
      return { kind: "abandon_call" };
    case "screened":
      return { kind: "approve_call", invocation: stage.invocation };
    case "cleared":
      return { kind: "start_call", invocation: stage.invocation };
    case "running":
      return { kind: "await_tool" };
    case "approval":
    case "caller":
    case "child":
      return { kind: "rest", as: "waiting" };
    case "ran":
      return { kind: "finish_call", stage };
  }
}
