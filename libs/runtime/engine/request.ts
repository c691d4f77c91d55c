import type { ModelLimits } from "#agent/models";
import { firstEndpoint, listAgents, resolveAgent } from "#core/config";
import { fitRequest, historyTokens, messageTokens, sanitize, toolTokens, trimToRunes } from "#core/context";
import { type ChatMessage, KrillError, sessionToken, type ToolDefinition } from "#core/protocol";
import {
  compress,
  earlierContext,
  isOneChat,
  maySpawn,
  type Origin,
  pendingPrompt,
  type Session,
  turnMessages,
} from "#core/turn";
import { toolRoot } from "#infra/sandbox";
import { PerTurn } from "./per-turn.ts";
import type { Services } from "./turn-services.ts";

/** A SubTurn's model sees its task and this many of its newest messages. */
const SUBTURN_MESSAGES = 50;

const systemMessages = new PerTurn<ChatMessage>();

export type RequestServices = "workspaces" | "provider" | "calibration";

export interface PreparedRequest {
  /** The system message, if any, and then a history that a strict provider accepts. */
  messages: ChatMessage[];
  historyTokens: number;
  budget: number;
}

/** Builds what one model is shown of one session. */
export class RequestBuilder {
  readonly limits: ModelLimits;
  /** Estimated tokens that the window leaves for input, corrected by what the model has reported so far. */
  readonly #inputRoom: number;

  constructor(
    private readonly services: Services<RequestServices>,
    private readonly session: Session,
    model: string,
  ) {
    this.limits = services.provider.limits(firstEndpoint(session.config, model), session.state.task?.config.maxTokens);
    this.#inputRoom = (this.limits.window - this.limits.output) / services.calibration.factor(model);
  }

  /** The workspace is read once a turn, so the prompt holds still within it and a provider's cache keeps hitting. */
  systemMessage(origin: Origin, summary: string): ChatMessage {
    return systemMessages.get(this.session, `${this.limits.window} ${summary}`, () => this.#render(origin, summary));
  }

  historyBudget(system: ChatMessage, tools: ToolDefinition[]): number {
    // The estimate runs high. If it says that prompt and tools leave nothing, let the provider be the judge.
    return Math.floor(Math.max(this.#inputRoom - messageTokens(system) - toolTokens(tools), this.#inputRoom / 10));
  }

  /** What the model is shown next. Over budget, this compresses the session first. */
  prepare(tools: ToolDefinition[]): PreparedRequest {
    const { session } = this;
    const { turn, origin } = session;
    const own = session.isSubTurn ? trimSubTurn(session, this.limits) : turnMessages(session);
    const prompt = pendingPrompt(turn, turn.interrupt !== undefined);
    const unstored: ChatMessage[] = [
      ...(turn.images.length > 0
        ? [{ role: "user" as const, content: "Images from the tools above:", media: turn.images }]
        : []),
      ...(prompt ? [{ role: "user" as const, content: prompt }] : []),
    ];
    const measure = (): { system: ChatMessage; earlier: ChatMessage[]; budget: number } => {
      const { messages, summary } = earlierContext(session);
      const system = this.systemMessage(origin, summary);
      return {
        system,
        earlier: messages,
        budget: this.historyBudget(system, tools) - historyTokens(unstored),
      };
    };

    let frame = measure();
    const overBudget = historyTokens(frame.earlier) + historyTokens(own) > frame.budget;
    // A message that can never be sent is no reason to drop history.
    if (overBudget && own[0] && messageTokens(own[0]) > this.#inputRoom) throw messageTooLong();
    if (overBudget && compress(session, "proactive_budget")) frame = measure();

    const { system, earlier, budget } = frame;
    const limit = Math.min(budget, turn.squeeze ?? budget);
    let fitted = fitRequest([...earlier, ...own], limit, earlier.length);
    // Fitting gives up on the turn's own steps last; better to ask the provider than to hide them all from the model.
    if (!fitted.fits)
      fitted = fitRequest(own, historyTokens(own.filter(({ role }) => role === "user")) + Math.max(limit, 1000), 0);
    const missing = earlier.length + own.length - fitted.messages.length;
    const note = `\n\n[Note: ${missing} older messages are left out of this request, because they do not fit.]`;
    return {
      messages: withSystem(missing > 0 ? { ...system, content: system.content + note } : system, [
        ...fitted.messages,
        ...unstored,
      ]),
      historyTokens: historyTokens(fitted.messages),
      budget,
    };
  }

  #render(origin: Origin, summary: string): ChatMessage {
    const { context, route } = origin;
    const { config, state } = this.session;
    const { workspaces } = this.services;
    const agent = resolveAgent(config, route.agentId);
    const spawnable = (agent.allowAgents.length > 0 ? listAgents(config) : [])
      .filter(({ id }) => id !== agent.id && maySpawn(agent, id))
      .map((other) => {
        const { name = other.name, description } = workspaces.profile(other);
        return { id: other.id, name, description };
      });
    const content = workspaces.systemPrompt({
      agent,
      toolRoot: toolRoot(config, agent, sessionToken(route.sessionKey)),
      chat: isOneChat(origin) ? context : undefined,
      limits: this.limits,
      now: new Date(state.turn?.startedAt ?? Date.now()),
      summary,
      activeSkills: state.turn?.skills ?? [],
      spawnable,
      extraSection: state.task?.config.actualSystemPrompt,
    });
    return { role: "system", content };
  }
}

export function withSystem(system: ChatMessage, history: ChatMessage[]): ChatMessage[] {
  return [...(system.content ? [system] : []), ...sanitize(history)];
}

export function messageTooLong(detail = ""): KrillError {
  const remedy = "Send a shorter one, or set context_window in the model's entry to its real size.";
  return new KrillError(
    "context_overflow",
    `The message does not fit the model's context window. ${remedy} ${detail}`.trim(),
  );
}

function trimSubTurn(session: Session, { window }: ModelLimits): ChatMessage[] {
  const [task, ...steps] = turnMessages(session);
  const runes = session.state.task?.config.maxContextRunes || Math.floor(window * 0.75);
  // Results whose call falls outside the cut are dropped by sanitising.
  return trimToRunes([...(task ? [task] : []), ...steps.slice(1 - SUBTURN_MESSAGES)], runes);
}
