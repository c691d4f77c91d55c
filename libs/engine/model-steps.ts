import { errorText, KrillError } from "#protocol";
import { type CallOptions, ProviderError } from "#provider";
import {
  acceptReply,
  compress,
  emit,
  endTurn,
  isActive,
  NS_PER_MS,
  type Phase,
  recordReply,
  type Session,
  suspectHistory,
  turnMessages,
} from "#turn";
import type { Activation } from "./activation.ts";
import { type Answer, askModel } from "./ask-model.ts";
import { halt, hookScope, isHalt } from "./hook-scope.ts";
import { turnModel } from "./model-choice.ts";
import { buildConversation, messageTooLong, outputLimit } from "./request.ts";
import { holdsImages } from "./request-media.ts";

const SUBTURN_OVERFLOW_RETRIES = 2;

export async function callModel(activation: Activation): Promise<void> {
  const { session, kit } = activation;
  const { turn } = session;
  let terminal = false;
  let sentTokens = 0;
  turn.attempts++;

  const ask = async (signal: AbortSignal): Promise<Answer> => {
    await kit.toolset.ready;
    const hasImages = await holdsImages(kit.media, [
      ...turn.images,
      ...turnMessages(session).flatMap(({ media }) => media ?? []),
    ]);
    signal.throwIfAborted();
    terminal = turn.interrupt !== undefined;
    const model = turnModel(kit, session, { hasImages });
    const tools = terminal ? [] : kit.toolset.offered(session);
    const { messages, historyTokens, budget } = buildConversation(kit, session, model.primary, tools);
    sentTokens = historyTokens;
    activation.historyBudget = terminal ? undefined : budget;
    const report = progressReporter(activation, signal);
    const question = {
      scope: hookScope(session, turn.iteration + 1),
      trace: session.origin.trace,
      model,
      messages,
      tools,
      maxTokens: outputLimit(session),
      terminal,
      images: hasImages || !session.config.agents.defaults.image_model,
      onRequest: report.onRequest,
    };
    return askModel(kit, question, {
      signal,
      onRetry: report.onRetry,
      onDelta: session.origin.stream ? report.onDelta : undefined,
    });
  };

  let answer: Answer;
  try {
    answer = await activation.attend(ask);
  } catch (error) {
    if (!(error instanceof KrillError)) throw error;
    return recover(session, error, sentTokens);
  }
  if (isHalt(answer)) return halt(session, answer);
  recordReply(session, answer.reply, answer.model, terminal);
  // What comes next depends on the mailbox, unless the reply simply ends the turn.
  if (answer.reply.tool_calls.length > 0 || session.state.children.some(isActive)) await activation.commit();
}

interface Reporter extends Required<Pick<CallOptions, "onDelta" | "onRetry">> {
  onRequest(payload: Record<string, unknown>): void;
}

function progressReporter(activation: Activation, signal: AbortSignal): Reporter {
  const { session, runtime } = activation;
  const { turn, origin } = session;
  const firstAttempt = turn.attempts;
  const iteration = turn.iteration + 1;
  let seq = 0;
  const report = (
    kind: "agent.llm.request" | "agent.llm.retry" | "agent.llm.delta",
    payload: Record<string, unknown>,
  ): void => {
    if (signal.aborted) return;
    emit(session, kind, payload, { iteration });
    activation.flushEvents();
  };
  return {
    onRequest: (payload) => report("agent.llm.request", payload),
    onRetry: ({ attempt, maxRetries, reason, error, backoffMs }) =>
      report("agent.llm.retry", {
        Attempt: attempt,
        MaxRetries: maxRetries,
        Reason: reason,
        Error: error,
        Backoff: backoffMs * NS_PER_MS,
      }),
    onDelta: ({ attempt, text, reasoning }) => {
      if (firstAttempt + attempt - 1 > turn.attempts) {
        turn.attempts = firstAttempt + attempt - 1;
        seq = 0;
      }
      report("agent.llm.delta", {
        ContentDeltaLen: Buffer.byteLength(text),
        ReasoningDeltaLen: Buffer.byteLength(reasoning),
      });
      if (!text || signal.aborted) return;
      const { context, route } = origin;
      const address = {
        chat_id: context.chat_id,
        session_key: route.sessionKey,
        turn_id: turn.id,
        in_reply_to: turn.answers,
      };
      runtime.bus.delta(context.channel, { ...address, iteration, attempt: turn.attempts, seq: seq++, text });
    },
  };
}

/** Changes what the next request holds so that it may succeed, or else ends the turn with the error. */
function recover(session: Session, error: KrillError, sentTokens: number): void {
  const fromProvider = error instanceof ProviderError;
  const overflow = error.code === "context_overflow";
  if (fromProvider && overflow && shrink(session, error, sentTokens)) return;
  if (fromProvider && error.rejected && suspectHistory(session)) return;

  const { code, message } = fromProvider && overflow ? messageTooLong(error.message) : error;
  emit(session, "agent.error", { Stage: "llm", Message: message });
  // A message that the provider cannot take would fail every later request too.
  endTurn(session, { status: "error", code, message, rollBack: overflow || code === "content_refused" });
}

function shrink(session: Session, error: ProviderError, sentTokens: number): boolean {
  const { turn } = session;
  const allowed = session.isSubTurn ? SUBTURN_OVERFLOW_RETRIES : session.config.agents.defaults.max_llm_retries;
  const attempt = ++turn.retries.overflow;
  if (attempt > allowed) return false;

  emit(session, "agent.llm.retry", {
    Attempt: attempt,
    MaxRetries: allowed,
    Reason: "context_limit",
    Error: errorText(error),
    Backoff: 0,
  });
  const compressed = compress(session, "llm_retry");
  // The real window is unknown, so the last try leaves a wide margin.
  if (attempt === allowed) turn.squeeze = Math.floor(sentTokens / (session.isSubTurn ? 2 : 8));
  else if (!compressed) turn.squeeze = Math.floor(sentTokens / 2);
  return true;
}

export async function reviewReply(activation: Activation, phase: Extract<Phase, { kind: "replied" }>): Promise<void> {
  const { session, kit } = activation;
  const { model, terminal } = phase;
  if (!kit.hooks.has("after_llm")) return acceptReply(session, phase.reply, model, terminal);

  const verdict = await activation.attend(() =>
    kit.hooks.afterLlm(hookScope(session, session.turn.iteration), model, phase.reply),
  );
  return isHalt(verdict) ? halt(session, verdict) : acceptReply(session, verdict.reply, model, terminal);
}
