// Folds a session's runtime events into a tree of turns.
import type { RuntimeEvent, Usage } from "#core/protocol";

const TURNS_KEPT = 30;

/** What finds a call's kept request. */
export interface ModelCall {
  turn_id: string;
  iteration: number;
  time: string;
}

export interface TimelineStep {
  kind: "model" | "tool" | "note" | "turn";
  label: string;
  detail: string;
  start: number;
  end?: number;
  failed?: boolean;
  tokens?: number;
  call?: ModelCall;
}

export interface TimelineTurn extends TimelineStep {
  id: string;
  status: string;
  /** Of the message that began it. */
  messageId?: string;
  /** SubTurns are among them. */
  steps: (TimelineStep | TimelineTurn)[];
}

const totalOf = (usage: unknown): number | undefined => (usage as Usage | undefined)?.total_tokens;

export class Turns {
  /** Oldest first. */
  readonly roots: TimelineTurn[] = [];
  readonly #byId = new Map<string, TimelineTurn>();

  add(event: RuntimeEvent): void {
    const { kind, payload, scope } = event;
    const at = Date.parse(event.time);
    if (kind === "agent.turn.start" || kind === "agent.subturn.spawn") this.#open(event, at);
    const turn = this.#byId.get(scope.turn_id ?? "");
    if (!turn) return;

    const open = (wanted: TimelineStep["kind"]): TimelineStep | undefined =>
      turn.steps.findLast((step) => step.kind === wanted && step.end === undefined);
    const note = (label: string, detail: unknown, failed = false): void =>
      void turn.steps.push({ kind: "note", label, detail: String(detail ?? ""), start: at, end: at, failed });

    switch (kind) {
      case "agent.llm.request":
        Object.assign(open("model") ?? {}, { end: at, failed: true });
        return void turn.steps.push({
          kind: "model",
          label: String(payload.Model),
          detail: "",
          start: at,
          call: { turn_id: turn.id, iteration: event.attrs.iteration, time: event.time },
        });
      case "agent.llm.response":
        return void Object.assign(open("model") ?? {}, {
          end: at,
          label: String(payload.Model),
          tokens: totalOf(payload.Usage),
        });
      case "agent.tool.exec_start":
        return void turn.steps.push({
          kind: "tool",
          label: String(payload.Tool),
          detail: describeArguments(payload.Arguments),
          start: at,
        });
      case "agent.tool.exec_end":
        return void Object.assign(open("tool") ?? {}, { end: at, failed: payload.IsError === true });
      case "agent.tool.exec_skipped":
        return note(`${payload.Tool} skipped`, payload.Reason);
      case "agent.llm.retry":
        return note("retry", payload.Error, true);
      case "agent.steering.injected":
        return note("steered", payload.Count === 1 ? "" : `${payload.Count} messages`);
      case "agent.context.compress":
        return note("context cut", `${payload.DroppedMessages} messages dropped`);
      case "agent.error":
        return note("error", payload.Message, true);
      case "agent.subturn.end":
      case "agent.turn.end":
        return close(turn, at, payload);
    }
  }

  #open({ scope, correlation, payload }: RuntimeEvent, start: number): void {
    const id = scope.turn_id ?? "";
    const detail = String(payload.UserMessage ?? "");
    const known = this.#byId.get(id);
    if (known) return void Object.assign(known, detail && { detail });

    const turn: TimelineTurn = { kind: "turn", id, label: id, detail, start, status: "running", steps: [] };
    turn.messageId = scope.message_id;
    this.#byId.set(id, turn);
    if (correlation.parent_turn_id) this.#byId.get(correlation.parent_turn_id)?.steps.push(turn);
    else if (this.roots.push(turn) > TURNS_KEPT) this.#byId.delete(this.roots.shift()?.id ?? "");
  }
}

function close(turn: TimelineTurn, end: number, { Status, Usage }: RuntimeEvent["payload"]): void {
  turn.tokens = totalOf(Usage) ?? turn.tokens;
  if (turn.end !== undefined) return;
  Object.assign(turn, { end, status: String(Status), failed: Status !== "completed" });
  // A SubTurn may outlive its parent. Anything else that is still open was cut off.
  for (const step of turn.steps)
    if (step.kind !== "turn" && step.end === undefined) Object.assign(step, { end, failed: true });
}

export function describeArguments(values: unknown): string {
  return Object.values(values ?? {})
    .map((value) => (typeof value === "string" ? value : JSON.stringify(value)))
    .join(" · ")
    .slice(0, 300);
}
