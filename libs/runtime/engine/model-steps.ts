import { ProviderError } from "#agent/models";
import { firstEndpoint } from "#core/config";
import { readOutput } from "#core/output";
import { errorText, KrillError, NO_USAGE } from "#core/protocol";
import {
  acceptReply,
  compress,
  emit,
  endTurn,
  isActive,
  type Phase,
  recordReply,
  type Session,
  spendOnCall,
  suspectHistory,
  turnMessages,
} from "#core/turn";
import type { ActivationWith } from "./activation.ts";
import { askModel, type ModelCallServices, type ModelOutcome } from "./ask-model.ts";
import { halt, hookScope, isHalt } from "./hook-scope.ts";
import { turnModel } from "./model-choice.ts";
import { reportProgress } from "./progress.ts";
import { messageTooLong, type PreparedRequest, RequestBuilder } from "./request.ts";
import { holdsImages } from "./request-media.ts";

const SUBTURN_OVERFLOW_RETRIES = 2;
const INVALID_CALL_RETRIES = 3;
const LEFT_OUT = "This turn is left out of the conversation, so that later ones work.";

type SentSizes = Pick<PreparedRequest, "historyTokens" | "turnTokens">;

export async function callModel(activation: ActivationWith<ModelCallServices | "bus">): Promise<void> {
  const { session, services } = activation;
  const { turn } = session;
  let terminal = false;
  let sent = { historyTokens: 0, turnTokens: 0 };
  turn.attempts++;

  const ask = async (signal: AbortSignal): Promise<ModelOutcome> => {
    await services.toolset.ready;
    const hasImages = await holdsImages(services.media, [
      ...turn.images,
      ...turnMessages(session).flatMap(({ media }) => media ?? []),
    ]);
    const model = turnModel(services, session, { hasImages });
    await services.provider.refresh(firstEndpoint(session.config, model.primary));
    signal.throwIfAborted();
    terminal = turn.interrupt !== undefined;
    // A model that has called a tool although it was forbidden to is not offered any the second time.
    const tools = terminal && turn.retries.empty > 0 ? [] : services.toolset.offered(session);
    const { messages, budget, ...sizes } = new RequestBuilder(services, session, model.primary).prepare(tools);
    sent = sizes;
    activation.historyBudget = budget;
    const report = reportProgress(activation, signal);
    const question = {
      scope: hookScope(session, turn.iteration + 1),
      purpose: session.isSubTurn ? ("subturn" as const) : ("turn" as const),
      trace: session.origin.trace,
      model,
      messages,
      tools,
      maxTokens: session.state.task?.config.maxTokens,
      responseFormat: session.origin.request?.response_format,
      terminal,
      forbidCalls: terminal,
      images: hasImages || !session.config.agents.defaults.image_model,
      onRequest: report.onRequest,
    };
    return askModel(services, question, {
      signal,
      onRetry: report.onRetry,
      onDelta: session.origin.stream ? report.onDelta : undefined,
    }).finally(report.flush);
  };

  let answer: ModelOutcome;
  try {
    answer = await activation.runInterruptibly(ask);
  } catch (error) {
    if (!(error instanceof KrillError)) throw error;
    return recover(session, error, sent);
  }
  if (isHalt(answer)) return halt(session, answer);
  recordReply(session, { reply: answer.reply, model: answer.model, native: answer.native, terminal });
  // What comes next depends on the mailbox, unless the reply simply ends the turn.
  if (answer.reply.tool_calls.length > 0 || session.state.children.some(isActive)) await activation.commit();
}

/** Changes what the next request holds so that it may succeed, or else ends the turn with the error. */
function recover(session: Session, error: KrillError, sent: SentSizes): void {
  const overflow = error.code === "context_overflow";
  if (error instanceof ProviderError) {
    const { fault, usage } = error.recourse;
    spendOnCall(session, usage ?? NO_USAGE);
    if ((overflow || fault === "too_large") && shrink(session, error, sent)) return;
    if (fault === "invalid_call" && correct(session, error)) return;
    if (fault === "rejected" && suspectHistory(session)) return;
  }

  const { code, message } = error instanceof ProviderError && overflow ? messageTooLong(error.message) : error;
  emit(session, "agent.error", { Stage: "llm", Message: message });
  // A message that the provider cannot take would fail every later request too.
  const rollBack = overflow ? "unanswered" : code === "content_refused";
  endTurn(session, {
    status: "error",
    code,
    message: rollBack === true ? `${message} ${LEFT_OUT}` : message,
    rollBack,
  });
}

function emitRetry(session: Session, Reason: string, Attempt: number, MaxRetries: number, error: ProviderError): void {
  emit(session, "agent.llm.retry", { Attempt, MaxRetries, Reason, Error: errorText(error), Backoff: 0 });
}

/** Some providers check a tool call themselves. The model hears of its mistake, as it does of any bad arguments. */
function correct(session: Session, error: ProviderError): boolean {
  const { turn } = session;
  turn.retries.invalidCall = (turn.retries.invalidCall ?? 0) + 1;
  if (turn.retries.invalidCall > INVALID_CALL_RETRIES) return false;
  turn.correction = error.recourse.correction;
  emitRetry(session, "invalid_tool_call", turn.retries.invalidCall, INVALID_CALL_RETRIES, error);
  return true;
}

function shrink(session: Session, error: ProviderError, { historyTokens: sentTokens, turnTokens }: SentSizes): boolean {
  const { turn } = session;
  const allowed = session.isSubTurn ? SUBTURN_OVERFLOW_RETRIES : session.config.agents.defaults.max_llm_retries;
  const attempt = ++turn.retries.overflow;
  if (attempt > allowed) return false;

  emitRetry(session, "context_limit", attempt, allowed, error);
  // Neither a rate limit nor an open turn that fills the request by itself is a reason to drop history for good.
  const compressed =
    error.code === "context_overflow" && turnTokens < sentTokens * 0.9 && compress(session, "llm_retry");
  // The real window is unknown, so the last try leaves a wide margin.
  if (attempt === allowed) turn.squeeze = Math.floor(sentTokens / (session.isSubTurn ? 2 : 8));
  else if (!compressed) turn.squeeze = Math.floor(sentTokens / 2);
  return true;
}

export async function reviewReply(
  activation: ActivationWith<"hooks">,
  phase: Extract<Phase, { kind: "replied" }>,
): Promise<void> {
  const { session, services } = activation;
  let { reply } = phase;
  if (services.hooks.has("after_llm")) {
    const verdict = await activation.runInterruptibly(() =>
      services.hooks.afterLlm(hookScope(session, session.turn.iteration), phase.model, phase.reply),
    );
    if (isHalt(verdict)) return halt(session, verdict);
    reply = verdict.reply;
  }
  const format = session.origin.request?.response_format;
  acceptReply(session, { ...phase, reply }, format && (await readOutput(format, reply.content)));
}
