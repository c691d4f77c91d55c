// A SubTurn gets a share of its parent's model calls and running slots, and hands shares of that on. So a tree keeps
// within its root's limits although no actor sees the whole of it.
import type { Session } from "./session.ts";
import { budgetOf } from "./spending.ts";
import { type Child, isActive } from "./state.ts";

/** Of the slots of one `subturn` process, so that other chats always find some. */
const TREE_SHARE = 5 / 8;

/** How many SubTurns may run at once below this actor, at every depth together. */
function slotsBelow({ config, state }: Session): number {
  if (state.task?.slots !== undefined) return state.task.slots - 1;
  const { max_parallel_turns, subturn } = config.agents.defaults;
  const usual = Math.max(Math.floor(max_parallel_turns * TREE_SHARE), subturn.max_concurrent * subturn.max_depth);
  return config.krill.limits.subturns_per_session ?? usual;
}

/** Takes a child's share. Undefined if it must wait for the slots of others. */
export function takeShare(session: Session, child: Child): Child["share"] {
  const { max_concurrent, max_depth } = session.config.agents.defaults.subturn;
  const taken = session.state.children.reduce(
    (sum, other) => sum + (isActive(other) ? (other.share?.slots ?? 0) : 0),
    0,
  );
  const all = slotsBelow(session);
  // With one slot for each level below it, a child can always make progress.
  const least = max_depth - (session.state.task?.depth ?? 0);
  if (taken > 0 && all - taken < least) return undefined;

  // While the parent waits for a child, it starts no other and needs few calls itself.
  const runsAlone = child.waiter.kind === "subagent" || child.waiter.kind === "delegate";
  const slots = runsAlone
    ? all - taken
    : Math.min(all - taken, Math.max(Math.floor(all / (max_concurrent + 2)), least));
  const budget = budgetOf(session);
  const calls = Math.max(Math.floor(budget.calls * (runsAlone ? 0.9 : 1 / Math.max(3, max_concurrent / 2 + 1))), 0);
  budget.calls -= calls;
  return { slots: Math.max(slots, 1), calls, budgetId: budget.id };
}
