import type { ModelLimits } from "#agent/models";
import { firstEndpoint, listAgents, resolveAgent } from "#core/config";
import {
  fitRequest,
  historyTokens,
  isFromPerson,
  messageTokens,
  sanitize,
  toolTokens,
  trimSubTurn,
} from "#core/context";
import { formatInstruction } from "#core/output";
import { type ChatMessage, KrillError, type ToolDefinition } from "#core/protocol";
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

export type RequestServices = "workspaces" | "provider" | "calibration" | "toolset";

export interface PreparedRequest {
  /** The system message, if any, and then a history that a strict provider accepts. */
  messages: ChatMessage[];
  historyTokens: number;
  /** How many of them are the open turn's. */
  turnTokens: number;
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
    return systemMessages.get(this.session, `${this.limits.window} ${this.services.toolset.isKnown} ${summary}`, () =>
      this.#render(origin, summary),
    );
  }

  historyBudget(system: ChatMessage, tools: ToolDefinition[]): number {
    // The estimate runs high. If it says that prompt and tools leave nothing, let the provider be the judge.
    return Math.floor(Math.max(this.#inputRoom - messageTokens(system) - toolTokens(tools), this.#inputRoom / 10));
  }

  /** Whether any request could hold these messages. */
  hasRoomFor(messages: ChatMessage[]): boolean {
    return historyTokens(messages) <= this.#inputRoom;
  }

  /** What the model is shown next. Over budget, this compresses the session first. */
  prepare(tools: ToolDefinition[]): PreparedRequest {
    const { session } = this;
    const { turn, origin } = session;
    const whole = turnMessages(session);
    const runes = session.state.task?.config.maxContextRunes || Math.floor(this.limits.window * 0.75);
    const own = session.isSubTurn ? trimSubTurn(whole, SUBTURN_MESSAGES, runes) : whole;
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
    if (!this.hasRoomFor(own.filter(isFromPerson).slice(-1))) throw messageTooLong();
    // What the open turn overflows by itself is no reason to drop history for good.
    const isCrowded = historyTokens(own) <= frame.budget && historyTokens([...frame.earlier, ...own]) > frame.budget;
    if (isCrowded && compress(session, "proactive_budget")) frame = measure();

    const { system, earlier, budget } = frame;
    const { messages } = fitRequest([...earlier, ...own], Math.min(budget, turn.squeeze ?? budget), earlier.length);
    const stored = new Set(earlier);
    return {
      messages: withSystem(withGapNote(system, earlier.length + whole.length - messages.length), [
        ...messages,
        ...unstored,
      ]),
      historyTokens: historyTokens(messages),
      turnTokens: historyTokens(messages.filter((message) => !stored.has(message))),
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
      toolRoot: toolRoot(config, agent, origin),
      chat: isOneChat(origin) ? context : undefined,
      limits: this.limits,
      now: new Date(state.turn?.startedAt ?? this.session.env.now()),
      summary,
      activeSkills: state.turn?.skills ?? [],
      spawnable,
      toolInstructions: this.services.toolset.instructions(this.session, origin),
      extraSection: state.task?.config.actualSystemPrompt,
    });
    const { instructions, response_format } = origin.request ?? {};
    // Last, so that what comes before stays cached when they change.
    const asked = [
      instructions && `# Instructions for This Turn\n\n${instructions}`,
      formatInstruction(response_format),
    ];
    return { role: "system", content: [content, ...asked].filter(Boolean).join("\n\n---\n\n").toWellFormed() };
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

/** The words hold no count, so that they stay the same while the gap grows. */
export function withGapNote(system: ChatMessage, missing: number): ChatMessage {
  const note = "[Note: some older messages and tool calls are left out of this request, because they do not fit.]";
  return missing > 0 ? { ...system, content: `${system.content}\n\n${note}`.trim() } : system;
}
