import { type ModelLimits, ProviderError } from "#agent/models";
import { resolveAgent, resolveModels } from "#core/config";
import { historyTokens, needsSummary, summarize } from "#core/context";
import {
  budgetOf,
  earlierContext,
  exhaustedLimit,
  FAILED_SUMMARY,
  isWithheld,
  keepsHistory,
  parseHistory,
  parseState,
  Session,
} from "#core/turn";
import type { Runtime } from "#runtime/process";
import type { ActivationWith } from "./activation.ts";
import { sessionModel } from "./model-choice.ts";
import { placeOf } from "./remote-workspace.ts";
import { RequestBuilder, type RequestServices } from "./request.ts";
import type { Services } from "./turn-services.ts";

/** The history's estimated size, and the room that the window leaves for it. */
export function measureHistory(
  services: Services<RequestServices>,
  session: Session,
): ModelLimits & { messages: number; historyTokens: number; historyBudget: number } {
  const { origin, history } = session;
  const builder = new RequestBuilder(services, session, sessionModel(services, session, origin.route.agentId).primary);
  const system = builder.systemMessage(origin, earlierContext(session).summary);
  return {
    ...builder.limits,
    messages: history.length,
    historyTokens: historyTokens(history),
    historyBudget: builder.historyBudget(system, services.toolset.offered(session)),
  };
}

export function requestSummaryIfDue(activation: ActivationWith<RequestServices>): void {
  const { services, session } = activation;
  if (session.isSubTurn || !keepsHistory(session)) return;
  if ((session.state.summaryPause?.until ?? 0) > session.env.now()) return;
  if (exhaustedLimit(session) || budgetOf(session).calls <= 0) return;
  const { history, config } = session;
  const historyBudget = activation.historyBudget ?? measureHistory(services, session).historyBudget;
  if (!needsSummary({ messages: history.length, historyTokens: historyTokens(history), historyBudget, config })) return;
  session.effect({ kind: "summarize", actor: session.actor, generation: session.state.generation });
}

/** Writes a summary without the session's lock, so that no message waits for it, and posts it to the session. */
export async function writeSummary(
  runtime: Pick<Runtime, "store" | "mailboxes" | "draining">,
  services: Services<RequestServices | "env" | "log" | "remoteWorkspace">,
  actor: string,
  generation: number,
): Promise<void> {
  const stored = await runtime.store.inspect(actor, { history: true });
  const state = parseState(stored?.stateJson);
  if (!stored || !state.origin || state.generation !== generation) return;

  const session = new Session(actor, state, parseHistory(stored.history), stored.skip, services.env);
  await services.remoteWorkspace?.refresh(placeOf(session, state.origin), session.env.now());
  const { config, skip } = session;
  const { agentId } = state.origin.route;
  const { temperature, llm_retry_backoff_secs } = config.agents.defaults;
  const model = sessionModel(services, session, agentId);
  const { window, output } = new RequestBuilder(services, session, model.primary).limits;
  const scope = { sessionKey: state.key, trace: state.origin.trace };
  const payer = { sessionKey: state.key, context: state.origin.context, purpose: "summary" } as const;
  // What the provider refuses is blanked, not removed, so that positions still match sequence numbers.
  const history = session.history
    .slice(0, session.finishedEnd - skip)
    .map((message, index) =>
      isWithheld(state.preferences, skip + index) ? { role: message.role, content: "" } : message,
    );

  const spent = { tokens: 0, calls: 0, budgetId: state.budget?.id };
  const written = await summarize({
    history,
    summary: earlierContext(session).summary,
    contextWindow: window,
    maxTokens: output,
    signal: runtime.draining,
    async ask(content, signal) {
      const models = resolveModels(config, model);
      const { workspace } = resolveAgent(config, agentId);
      spent.calls++;
      const { reply } = await services.provider
        .complete(
          { messages: [{ role: "user", content }], tools: [], temperature },
          { models, maxRetries: 0, backoffSec: llm_retry_backoff_secs, workspace, signal, scope, payer },
        )
        .catch((error) => {
          if (error instanceof ProviderError) spent.tokens += error.recourse.usage?.total_tokens ?? 0;
          throw error;
        });
      spent.tokens += reply.usage?.total_tokens ?? 0;
      // Half a summary would stand for the whole history.
      return reply.finish_reason === "truncated" ? "" : reply.content;
    },
  });
  if (!written && spent.calls === 0) return;
  if (!written)
    services.log.warn({ session: state.key, ...spent }, "the model gave no summary, so the history stays as it is");
  const { summary = "", cut = 0, omittedOversized = false } = written ?? {};
  const outcome = { generation: written ? generation : FAILED_SUMMARY, upTo: skip + cut, summary, omittedOversized };
  await runtime.mailboxes.deliver(actor, { kind: "summary", ...outcome, ...spent });
}
