import type { ModelLimits } from "#agent/models";
import { resolveAgent, resolveModels } from "#core/config";
import { historyTokens, needsSummary, summarize } from "#core/context";
import { earlierContext, isWithheld, keepsHistory, parseHistory, parseState, Session } from "#core/turn";
import type { Runtime } from "#runtime/process";
import type { ActivationWith } from "./activation.ts";
import { sessionModel } from "./model-choice.ts";
import { RequestBuilder, type RequestServices } from "./request.ts";
import type { Services } from "./turn-services.ts";

/** The history's estimated size, and the room that the window leaves for it. */
export function measureHistory(
  services: Services<RequestServices | "toolset">,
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

export function requestSummaryIfDue(activation: ActivationWith<RequestServices | "toolset">): void {
  const { services, session } = activation;
  if (session.isSubTurn || !keepsHistory(session)) return;
  const { history, config } = session;
  const historyBudget = activation.historyBudget ?? measureHistory(services, session).historyBudget;
  if (!needsSummary({ messages: history.length, historyTokens: historyTokens(history), historyBudget, config })) return;
  session.effect({ kind: "summarize", actor: session.actor, generation: session.state.generation });
}

/** Writes a summary without the session's lock, so that no message waits for it, and posts it to the session. */
export async function writeSummary(
  runtime: Pick<Runtime, "store" | "mailboxes" | "draining">,
  services: Services<RequestServices | "env">,
  actor: string,
  generation: number,
): Promise<void> {
  const stored = await runtime.store.inspect(actor, { history: true });
  const state = parseState(stored?.stateJson);
  if (!stored || !state.origin || state.generation !== generation) return;

  const session = new Session(actor, state, parseHistory(stored.history), stored.skip, services.env);
  const { config, skip } = session;
  const { agentId } = state.origin.route;
  const { temperature, llm_retry_backoff_secs } = config.agents.defaults;
  const model = sessionModel(services, session, agentId);
  const { window, output } = new RequestBuilder(services, session, model.primary).limits;
  const scope = { sessionKey: state.key, trace: state.origin.trace };
  // What the provider refuses is blanked, not removed, so that positions still match sequence numbers.
  const history = session.history
    .slice(0, session.finishedEnd - skip)
    .map((message, index) =>
      isWithheld(state.preferences, skip + index) ? { role: message.role, content: "" } : message,
    );

  let tokens = 0;
  const written = await summarize({
    history,
    summary: earlierContext(session).summary,
    contextWindow: window,
    maxTokens: output,
    signal: runtime.draining,
    async ask(content, signal) {
      const models = resolveModels(config, model);
      const { workspace } = resolveAgent(config, agentId);
      const { reply } = await services.provider.complete(
        { messages: [{ role: "user", content }], tools: [], temperature },
        { models, maxRetries: 0, backoffSec: llm_retry_backoff_secs, workspace, signal, scope },
      );
      tokens += reply.usage?.total_tokens ?? 0;
      return reply.content;
    },
  });
  if (!written) return;
  const { summary, cut, omittedOversized } = written;
  await runtime.mailboxes.deliver(actor, {
    kind: "summary",
    generation,
    upTo: skip + cut,
    summary,
    omittedOversized,
    tokens,
  });
}
