import type { Usage } from "#protocol";
import type { Session } from "./session.ts";

export interface Failure {
  code: string;
  message: string;
}

function today(session: Session): string {
  return new Date(session.world.now()).toISOString().slice(0, 10);
}

function spentToday(session: Session): number {
  const { spent } = session.state.preferences;
  return spent?.day === today(session) ? spent.tokens : 0;
}

/** Counts tokens against the day, and against the turn they were used for if it is still open. */
export function spend(session: Session, usage: Usage, turnId?: string): void {
  const total = usage.total_tokens || usage.prompt_tokens + usage.completion_tokens;
  session.state.preferences.spent = { day: today(session), tokens: spentToday(session) + total };
  const { turn } = session.state;
  if (!turn || turn.id !== turnId) return;
  turn.usage = {
    prompt_tokens: turn.usage.prompt_tokens + usage.prompt_tokens,
    completion_tokens: turn.usage.completion_tokens + usage.completion_tokens,
    total_tokens: turn.usage.total_tokens + total,
  };
}

/** Each limit on this actor's tokens, with how many it leaves. */
function allowances(session: Session): (Failure & { left: number })[] {
  const { task, turn } = session.state;
  const { tokens_per_turn, tokens_per_session_per_day } = session.config.krill.limits;
  const used = turn?.usage.total_tokens ?? 0;
  const caps = task
    ? [
        [
          "subturn_token_limit",
          task.tokenLimit,
          used,
          "The SubTurn",
          "agents.defaults.subturn.default_token_budget",
        ] as const,
      ]
    : [
        ["turn_token_limit", tokens_per_turn, used, "This turn", "krill.limits.tokens_per_turn"] as const,
        [
          "daily_token_limit",
          tokens_per_session_per_day,
          spentToday(session),
          "Today (UTC) this session",
          "krill.limits.tokens_per_session_per_day",
        ] as const,
      ];
  return caps
    .filter(([, limit]) => limit > 0)
    .map(([code, limit, spent, who, setting]) => ({
      code,
      left: limit - spent,
      message: `${who} used ${spent} tokens, and its limit is ${limit}. Ask for less, or raise ${setting}.`,
    }));
}

export function exhaustedLimit(session: Session): Failure | undefined {
  return allowances(session).find(({ left }) => left <= 0);
}

/** The most that a child started now may use; 0 is no limit. */
export function childTokenLimit(session: Session): number {
  const own = session.config.agents.defaults.subturn.default_token_budget;
  const limits = [...allowances(session).map(({ left }) => Math.max(left, 1)), ...(own > 0 ? [own] : [])];
  return limits.length > 0 ? Math.min(...limits) : 0;
}
