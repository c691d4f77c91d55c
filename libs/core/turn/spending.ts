import { addUsage, totalTokens, type Usage } from "#core/protocol";
import type { Session } from "./session.ts";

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

/** Counts tokens against the day, and against the turn they were used for if it is still open. */
export function spend(session: Session, usage: Usage, turnId?: string): void {
  const day = today(session);
  session.state.preferences.spent = { day, tokens: spentOn(day, session) + totalTokens(usage) };
  const { turn } = session.state;
  if (turn && turn.id === turnId) turn.usage = addUsage(turn.usage, usage);
}

/** Each limit on this actor's tokens, with how many it leaves. */
function allowances(session: Session): Allowance[] {
  const { task, turn } = session.state;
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
  if (perTurn > 0) all.push(allowance("turn_token_limit", "This turn", used, perTurn, "krill.limits.tokens_per_turn"));
  if (perDay > 0) {
    const [spent, setting] = [spentOn(today(session), session), "krill.limits.tokens_per_session_per_day"];
    all.push(allowance("daily_token_limit", "Today (UTC) this session", spent, perDay, setting));
  }
  return all;
}

export function exhaustedLimit(session: Session): TurnFailure | undefined {
  return allowances(session).find(({ left }) => left <= 0);
}

/** The most that a child started now may use; 0 is no limit. */
export function childTokenLimit(session: Session): number {
  const own = session.config.agents.defaults.subturn.default_token_budget;
  const limits = [...allowances(session).map(({ left }) => Math.max(left, 1)), ...(own > 0 ? [own] : [])];
  return limits.length > 0 ? Math.min(...limits) : 0;
}
