import type { ModelLimits } from "#agent/models";
import { firstEndpoint, listAgents, resolveAgent } from "#core/config";
import { fitRequest, historyTokens, messageTokens, sanitize, toolTokens, trimToRunes } from "#core/context";
import { type ChatMessage, KrillError, type ToolDefinition } from "#core/protocol";
import { sessionToken } from "#core/routing";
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
import type { TurnServices } from "./turn-services.ts";

/** A SubTurn's model sees its task and this many of its newest messages. */
const SUBTURN_MESSAGES = 50;

const systemMessages = new PerTurn<ChatMessage>();

/** The workspace is read once a turn, so the prompt holds still within it and a provider's cache keeps hitting. */
export function systemMessage(
  services: TurnServices,
  session: Session,
  origin: Origin,
  model: string,
  summary: string,
): ChatMessage {
  const limits = modelLimits(services, session, model);
  return systemMessages.get(session, `${limits.window} ${summary}`, () =>
    renderSystemMessage(services, session, origin, limits, summary),
  );
}

function renderSystemMessage(
  services: TurnServices,
  session: Session,
  origin: Origin,
  limits: ModelLimits,
  summary: string,
): ChatMessage {
  const { context, route } = origin;
  const { config, state } = session;
  const agent = resolveAgent(config, route.agentId);
  const spawnable = (agent.allowAgents.length > 0 ? listAgents(config) : [])
    .filter(({ id }) => id !== agent.id && maySpawn(agent, id))
    .map((other) => {
      const { name = other.name, description } = services.workspaces.profile(other);
      return { id: other.id, name, description };
    });
  const content = services.workspaces.systemPrompt({
    agent,
    toolRoot: toolRoot(config, agent, sessionToken(route.sessionKey)),
    chat: isOneChat(origin) ? context : undefined,
    limits,
    now: new Date(state.turn?.startedAt ?? Date.now()),
    summary,
    activeSkills: state.turn?.skills ?? [],
    spawnable,
    extraSection: state.task?.config.actualSystemPrompt,
  });
  return { role: "system", content };
}

export function modelLimits(services: TurnServices, { state, config }: Session, model: string): ModelLimits {
  return services.provider.limits(firstEndpoint(config, model), state.task?.config.maxTokens);
}

/** Estimated tokens that the window leaves for input, corrected by what `model` has reported so far. */
function inputRoom(services: TurnServices, session: Session, model: string): number {
  const { window, output } = modelLimits(services, session, model);
  return (window - output) / services.calibration.factor(model);
}

export function historyBudget(
  services: TurnServices,
  session: Session,
  model: string,
  system: ChatMessage,
  tools: ToolDefinition[],
): number {
  const room = inputRoom(services, session, model);
  // The estimate runs high. If it says that prompt and tools leave nothing, let the provider be the judge.
  return Math.floor(Math.max(room - messageTokens(system) - toolTokens(tools), room / 10));
}

export interface PreparedRequest {
  /** The system message, if any, and then a history that a strict provider accepts. */
  messages: ChatMessage[];
  historyTokens: number;
  budget: number;
}

export function withSystem(system: ChatMessage, history: ChatMessage[]): ChatMessage[] {
  return [...(system.content ? [system] : []), ...sanitize(history)];
}

/** What the model is shown next. Over budget, this compresses the session first. */
export function prepareRequest(
  services: TurnServices,
  session: Session,
  model: string,
  tools: ToolDefinition[],
): PreparedRequest {
  const { turn, origin } = session;
  const own = session.isSubTurn ? trimSubTurn(session, modelLimits(services, session, model)) : turnMessages(session);
  const prompt = pendingPrompt(turn, turn.interrupt !== undefined);
  const unstored: ChatMessage[] = [
    ...(turn.images.length > 0
      ? [{ role: "user" as const, content: "Images from the tools above:", media: turn.images }]
      : []),
    ...(prompt ? [{ role: "user" as const, content: prompt }] : []),
  ];
  const measure = (): { system: ChatMessage; earlier: ChatMessage[]; budget: number } => {
    const { messages, summary } = earlierContext(session);
    const system = systemMessage(services, session, origin, model, summary);
    return {
      system,
      earlier: messages,
      budget: historyBudget(services, session, model, system, tools) - historyTokens(unstored),
    };
  };

  let frame = measure();
  const overBudget = historyTokens(frame.earlier) + historyTokens(own) > frame.budget;
  // A message that can never be sent is no reason to drop history.
  if (overBudget) requireRoomFor(services, session, model, own[0]);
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

function requireRoomFor(
  services: TurnServices,
  session: Session,
  model: string,
  message: ChatMessage | undefined,
): void {
  if (message && messageTokens(message) > inputRoom(services, session, model)) throw messageTooLong();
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
