import type { ChatMessage, ModelReply } from "#protocol";
import { emit } from "./emit.ts";
import { endTurn } from "./end.ts";
import { say, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";
import { spend } from "./spending.ts";
import { isActive } from "./state.ts";

const EMPTY_RETRIES = 1;
const TRUNCATION_RETRIES = 2;
const EMPTY_NOTICE = "The model returned nothing. Try again, or put the request another way.";
const TRUNCATION_PROMPT = "Your reply was truncated by the output limit. Give a shorter, complete reply.";

/** Journals a finished model call, so that a crash never repeats it. */
export function recordReply(session: Session, reply: ModelReply, model: string, terminal: boolean): void {
  const { turn } = session;
  const { preferences } = session.state;
  turn.iteration++;
  turn.retries.overflow = 0;
  turn.phase = { kind: "replied", reply, model, terminal };
  if (reply.usage) spend(session, reply.usage, turn.id);
  session.draft.progressed = true;

  if (turn.suspectFrom !== undefined) {
    // The provider took the request without those messages, so they were what it refused.
    const stillVisible = (preferences.withheld ?? []).filter(([, to]) => to > session.skip);
    preferences.withheld = [...stillVisible, [turn.suspectFrom, turn.start]];
    if (turn.suspectFrom === 0) session.state.summary = "";
    turn.suspectFrom = undefined;
  }
  preferences.rejectedFrom = undefined;
}

function assistantMessage(reply: ModelReply, model: string): ChatMessage {
  return {
    role: "assistant",
    content: reply.content,
    model_name: model,
    reasoning_content: reply.reasoning_content || undefined,
    reasoning_details: reply.reasoning_details,
  };
}

/** Acts on a reply. Its calls decide what comes next, never its finish reason. */
export function acceptReply(session: Session, reply: ModelReply, model: string, terminal: boolean): void {
  const { turn } = session;
  const calls = terminal ? [] : reply.tool_calls;
  const truncated = reply.finish_reason === "truncated";
  emit(session, "agent.llm.response", {
    ContentLen: Buffer.byteLength(reply.content),
    ToolCalls: reply.tool_calls.length,
    HasReasoning: Boolean(reply.reasoning_content || reply.reasoning),
    Model: model,
    Usage: reply.usage,
  });

  if (calls.length > 0) {
    // A hook may have added calls; each needs an id of its own to keep its result.
    const named = calls.map((call, index) =>
      call.id && calls.findIndex(({ id }) => id === call.id) === index
        ? call
        : { ...call, id: `call_${session.end}_${index}` },
    );
    session.append({ ...assistantMessage(reply, model), tool_calls: named });
    turn.phase = { kind: "tools", calls: named, stage: { kind: "new" }, truncated, delivered: [] };
    turn.retries.empty = 0;
    return;
  }

  if (reply.content.trim() === "") {
    if (turn.retries.empty++ >= EMPTY_RETRIES) return endTurn(session, { status: "completed", content: EMPTY_NOTICE });
    turn.iteration--;
    turn.phase = { kind: "model" };
    return;
  }

  session.append(assistantMessage(reply, model));
  if (truncated && session.isSubTurn && turn.retries.truncated++ < TRUNCATION_RETRIES) {
    session.append({ role: "user", content: TRUNCATION_PROMPT });
    turn.phase = { kind: "poll" };
  } else if (!terminal && (turn.results.length > 0 || session.state.children.some(isActive))) {
    turn.phase = { kind: "answered", content: reply.content };
  } else {
    endTurn(session, { status: "completed", content: reply.content });
  }
}

/** The last poll: a SubTurn result that arrived while the model wrote gets one more round. */
export function conclude(session: Session, content: string): void {
  const { turn } = session;
  const mayGoOn = turn.iteration < session.config.agents.defaults.max_tool_iterations && !turn.interrupt;
  if (turn.results.length === 0 || !mayGoOn) return endTurn(session, { status: "completed", content });
  if (!session.isSubTurn) say(session, turnAddressee(session), content);
  turn.phase = { kind: "poll", skipSteering: true };
}
