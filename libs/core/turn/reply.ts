import { NO_USAGE, type ToolCall } from "#core/protocol";
import { emit } from "./emit.ts";
import { endTurn } from "./end.ts";
import { turnMessages } from "./history.ts";
import { endsTrial } from "./refusals.ts";
import { say, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";
import { spendOnCall } from "./spending.ts";
import { isActive, type Phase, type Turn } from "./state.ts";

const EMPTY_RETRIES = 1;
const TRUNCATION_RETRIES = 2;
const OUTPUT_RETRIES = 2;
const EMPTY_NOTICE = "The model returned nothing. Try again, or put the request another way.";
const TRUNCATION_PROMPT = "Your reply was truncated by the output limit. Give a shorter, complete reply.";
const OUTPUT_USED_UP = {
  code: "output_limit",
  message:
    "The model used up its output limit before it began the answer, most likely on thinking. Raise max_tokens, or lower thinking_level.",
};
const WRAP_UP = "The user has interrupted. Call no more tools; wrap up briefly with what you have so far.";

type Replied = Omit<Extract<Phase, { kind: "replied" }>, "kind">;

/** What Krill itself tells the model at the end of the next request, if anything. */
export function pendingPrompt({ interrupt, correction, output }: Turn, terminal: boolean): string | undefined {
  if (terminal) return `${WRAP_UP}\n\n${interrupt?.hint ?? ""}`.trim();
  if (output && "error" in output) {
    return `Your answer does not fit the required format: ${output.error}. Give it again, as only the corrected JSON.`;
  }
  return (
    correction && `Your last tool call was invalid, so it did not run: ${correction} Correct it, or answer without it.`
  );
}

/** Stores a finished model call, so that a crash never repeats it. */
export function recordReply(session: Session, replied: Replied): void {
  const { turn } = session;
  spendOnCall(session, replied.reply.usage ?? NO_USAGE);
  session.draft.progressed = true;
  if (endsTrial(session)) return;
  turn.iteration++;
  turn.retries.overflow = 0;
  turn.retries.invalidCall = undefined;
  turn.phase = { kind: "replied", ...replied };
}

function appendReply(session: Session, { reply, model, terminal, native }: Replied, tool_calls?: ToolCall[]): void {
  const { turn } = session;
  session.append({
    role: "assistant",
    content: reply.content,
    model_name: model,
    reasoning_content: reply.reasoning_content,
    reasoning_details: reply.reasoning_details,
    tool_calls,
    krill_prompt: pendingPrompt(turn, terminal),
    krill_native: native,
  });
  turn.correction = undefined;
  turn.output = undefined;
}

/** Acts on a reply. Its calls decide what comes next, never its finish reason. `output` is its text, checked. */
export function acceptReply(session: Session, replied: Replied, output?: Turn["output"]): void {
  const { turn } = session;
  const { reply, model, terminal } = replied;
  const calls = terminal ? [] : reply.tool_calls;
  const truncated = reply.finish_reason === "truncated";
  Object.assign(turn, { model, truncated: truncated && calls.length === 0 });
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
    appendReply(session, replied, named);
    turn.phase = { kind: "tools", calls: named, stage: { kind: "new" }, truncated, delivered: [] };
    turn.retries.empty = 0;
    return;
  }

  if (reply.content.trim() === "") {
    if (truncated) return endTurn(session, { status: "error", ...OUTPUT_USED_UP });
    if (turn.retries.empty++ >= EMPTY_RETRIES)
      return endTurn(session, { status: "completed", content: saidBesideCalls(session) });
    turn.iteration--;
    turn.phase = { kind: "model" };
    return;
  }

  appendReply(session, replied);
  turn.output = output;
  const asked = turn.retries.invalidOutput ?? 0;
  if (output && "error" in output && !terminal && asked < OUTPUT_RETRIES) {
    turn.retries.invalidOutput = asked + 1;
    turn.phase = { kind: "poll", skipSteering: true };
  } else if (truncated && session.isSubTurn && turn.retries.truncated++ < TRUNCATION_RETRIES) {
    session.append({ role: "user", content: TRUNCATION_PROMPT });
    turn.phase = { kind: "poll" };
  } else if (!terminal && (turn.results.length > 0 || session.state.children.some(isActive))) {
    turn.phase = { kind: "answered", content: reply.content };
  } else {
    endTurn(session, { status: "completed", content: reply.content });
  }
}

/** Some models give their answer beside their last tool call, and then have nothing to add. */
function saidBesideCalls(session: Session): string {
  const last = turnMessages(session).findLast(({ role, content }) => role !== "tool" && content.trim());
  return last?.tool_calls ? last.content : EMPTY_NOTICE;
}

/** The last poll: a SubTurn result that arrived while the model wrote gets one more round. */
export function conclude(session: Session, content: string): void {
  const { turn } = session;
  const mayGoOn = turn.iteration < session.config.agents.defaults.max_tool_iterations && !turn.interrupt;
  if (turn.results.length === 0 || !mayGoOn) return endTurn(session, { status: "completed", content });
  if (!session.isSubTurn) say(session, turnAddressee(session), content);
  turn.phase = { kind: "poll", skipSteering: true };
}
