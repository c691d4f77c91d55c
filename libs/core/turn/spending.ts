// What one message may cause. Its turn, its SubTurns, their follow-up turns and its summaries draw on one budget.
import { addUsage, totalTokens, type Usage } from "#core/protocol";
import type { Session } from "./session.ts";
import type { Budget } from "./state.ts";

export interface TurnFailure {
  code: string;
  message: string;
}

interface Allowance extends TurnFailure {
  left: number;
}

function today(session: Session): string {
  return new Date(session.env.now()).toISOString().slice(0, 10);
}

function spentOn(day: string, { state }: Session): number {
  const { spent } = state.preferences;
  return spent?.day === day ? spent.tokens : 0;
}

function callsPerMessage({ config }: Session): number {
  return config.krill.limits.model_calls_per_message ?? Math.max(1000, 20 * config.agents.defaults.max_tool_iterations);
}

/** A person's message brings a new budget. */
export function renewBudget(session: Session): Budget {
  const { state } = session;
  state.budget = { id: session.env.newId(), calls: state.task?.callLimit ?? callsPerMessage(session), tokens: 0 };
  return state.budget;
}

export function budgetOf(session: Session): Budget {
  return session.state.budget ?? renewBudget(session);
}

export interface Spending {
  usage: Usage;
  calls?: number;
  /** The turn and the budget that it was for. Either may have been replaced since. */
  turnId?: string;
  budgetId?: string;
}

export function spend(session: Session, { usage, calls = 0, turnId, budgetId }: Spending): void {
  const day = today(session);
  const { preferences, turn, budget } = session.state;
  preferences.spent = { day, tokens: spentOn(day, session) + totalTokens(usage) };
  if (turn && turn.id === turnId) turn.usage = addUsage(turn.usage, usage);
  if (!budget || budget.id !== budgetId) return;
  budget.calls -= calls;
  budget.tokens += totalTokens(usage);
}

/** Counts one request of the open turn, whether or not it was answered. */
export function spendOnCall(session: Session, usage: Usage): void {
  spend(session, { usage, calls: 1, turnId: session.turn.id, budgetId: budgetOf(session).id });
}

/** Each limit on this actor's tokens, with how many it leaves. */
function allowances(session: Session): Allowance[] {
  const { task, turn, budget } = session.state;
  const { tokens_per_turn: perTurn, tokens_per_session_per_day: perDay } = session.config.krill.limits;
  const used = turn?.usage.total_tokens ?? 0;
  const allowance = (code: string, who: string, spent: number, limit: number, setting: string): Allowance => ({
    code,
    left: limit - spent,
    message: `${who} used ${spent} tokens, and its limit is ${limit}. Ask for less, or raise ${setting}.`,
  });

  if (task) {
    const setting = "agents.defaults.subturn.default_token_budget";
    return task.tokenLimit > 0 ? [allowance("subturn_token_limit", "The SubTurn", used, task.tokenLimit, setting)] : [];
  }
  const all: Allowance[] = [];
  if (perTurn > 0 && turn) {
    const spent = Math.max(used, budget?.tokens ?? 0);
    all.push(allowance("turn_token_limit", "This turn", spent, perTurn, "krill.limits.tokens_per_turn"));
  }
  if (perDay > 0) {
    const [spent, setting] = [spentOn(today(session), session), "krill.limits.tokens_per_session_per_day"];
    all.push(allowance("daily_token_limit", "Today (UTC) this session", spent, perDay, setting));
  }
  return all;
}

/** Why the model may not be called now, if it may not. */
export function exhaustedLimit(session: Session): TurnFailure | undefined {
  const { turn, origin } = session.state;
  const { follow_up_depth } = session.config.krill.limits;
  const stopped = (cause: string, setting: string): TurnFailure => ({
    code: "message_budget",
    message: `I stopped, because ${cause}. Send a new message to go on, or raise krill.limits.${setting}.`,
  });
  if (turn && !session.isSubTurn && turn.answers.length === 0 && (origin?.followUps ?? 0) > follow_up_depth) {
    return stopped(`background work has led to more of itself ${follow_up_depth} times in a row`, "follow_up_depth");
  }
  if (turn && budgetOf(session).calls <= 0) {
    return stopped("the work for one message has used up its model calls", "model_calls_per_message");
  }
  return allowances(session).find(({ left }) => left <= 0);
}

/** The most that a child started now may use; 0 is no limit. */
export function childTokenLimit(session: Session): number {
  const own = session.config.agents.defaults.subturn.default_token_budget;
  const limits = [...allowances(session).map(({ left }) => Math.max(left, 1)), ...(own > 0 ? [own] : [])];
  return limits.length > 0 ? Math.min(...limits) : 0;
}
