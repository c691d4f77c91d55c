import { listAgents, normalizeAgentId } from "#core/config";
import { cutCodePoints, type SubTurnConfig, type ToolResult, toolError } from "#core/protocol";
import type { Effect } from "./effects.ts";
import { emit } from "./emit.ts";
import { queueFollowUp } from "./follow-up.ts";
import { type ChildOutcome, type Signal, subTurnId, type Task, withContextOnly } from "./mailbox-items.ts";
import { say } from "./say.ts";
import type { Session } from "./session.ts";
import { takeShare } from "./shares.ts";
import { childTokenLimit, type TurnFailure } from "./spending.ts";
import { type Child, isActive } from "./state.ts";

const RESULT_BUFFER = 16;
const ENDED_CHILDREN_KEPT = 20;
/** A child times itself out. Its parent steps in only long after, since a child may also wait for a worker. */
const OVERDUE_GRACE_MS = 60_000;

export interface SpawnRequest {
  number: number;
  config: SubTurnConfig;
  waiter: Child["waiter"];
  label?: string;
}

function spawnProblem(session: Session, config: SubTurnConfig): TurnFailure | undefined {
  const { max_depth } = session.config.agents.defaults.subturn;
  if ((session.state.task?.depth ?? 0) >= max_depth) {
    const message = `sub-turn depth limit exceeded (${max_depth}). Do the work in this turn, or raise subturn.max_depth.`;
    return { code: "subturn_too_deep", message };
  }
  const target = config.targetAgentId;
  if (!config.model && !target) {
    return { code: "invalid_subturn_config", message: "invalid sub-turn config: give a model or a target agent" };
  }
  if (target && !listAgents(session.config).some(({ id }) => id === normalizeAgentId(target))) {
    return { code: "unknown_agent", message: `target agent "${target}" not found in registry` };
  }
  return undefined;
}

/** Starts a SubTurn, or queues it until one of the turn's others ends. Returns why not, if it cannot. */
export function spawn(session: Session, { number, config, waiter, label = "" }: SpawnRequest): TurnFailure | undefined {
  const problem = spawnProblem(session, config);
  if (problem) return problem;

  const { turn, origin, state } = session;
  const limits = session.config.agents.defaults.subturn;
  const agentId = config.targetAgentId ? normalizeAgentId(config.targetAgentId) : origin.route.agentId;
  const inherited = config.targetAgentId ? undefined : state.task?.config.tools;
  const task: Task = {
    id: subTurnId(number),
    parent: session.actor,
    parentTurnId: turn.id,
    depth: (state.task?.depth ?? 0) + 1,
    origin: { ...withContextOnly(origin), route: { ...origin.route, agentId }, stream: undefined },
    config: { ...config, tools: config.tools?.length ? config.tools : inherited },
    timeoutMs: config.timeoutMs ?? limits.default_timeout_minutes * 60_000,
    tokenLimit: childTokenLimit(session),
  };
  const prompt = cutCodePoints(config.systemPrompt, 500);
  const startedAt = session.env.now();
  const chat = `${origin.context.channel}:${origin.context.chat_id}`;
  const child: Child = {
    id: task.id,
    status: "queued",
    waiter,
    parentTurnId: turn.id,
    chat,
    agentId,
    label,
    prompt,
    startedAt,
    task,
  };
  state.children.push(child);

  startQueued(session);
  // One that only waits for the tree's slots gets them when a sibling ends, which that one's time-out ensures.
  const ahead = state.children.filter((other) => other.parentTurnId === turn.id && other.task && other !== child);
  if (child.status === "queued" && ahead.length >= limits.max_concurrent) {
    const post = { to: session.actor, letter: { kind: "slot_timeout", child: child.id } } as const;
    session.effect({
      kind: "set_timer",
      timer: `slot-${child.id}`,
      at: startedAt + limits.concurrency_timeout_sec * 1000,
      post,
    });
  }
  return undefined;
}

function emitAsChild(
  session: Session,
  kind: "agent.subturn.spawn" | "agent.subturn.end",
  task: Task,
  payload: object,
): void {
  const scope = { origin: task.origin, sessionKey: task.id, turnId: task.id, parentTurnId: task.parentTurnId };
  emit(session, kind, { ChildID: task.id, AgentID: task.origin.route.agentId, ...payload }, scope);
}

/** What gets a running child going. Each is harmless to repeat. */
export function startEffects({ actor }: Session, { id, status, task, startedAt }: Child): Effect[] {
  if (status !== "running" || !task) return [];
  const overdue = { to: actor, letter: { kind: "slot_timeout", child: id, overdue: true } } as const;
  return [
    { kind: "post", post: { to: id, letter: { kind: "task", task }, id: "task" } },
    { kind: "set_timer", timer: `overdue-${id}`, at: startedAt + 2 * task.timeoutMs + OVERDUE_GRACE_MS, post: overdue },
  ];
}

export function startQueued(session: Session): void {
  const { children } = session.state;
  for (const child of children) {
    const { task, parentTurnId: turnId } = child;
    if (child.status !== "queued" || !task) continue;
    const running = children.filter((other) => other.parentTurnId === turnId && other.status === "running");
    child.share =
      running.length < session.config.agents.defaults.subturn.max_concurrent ? takeShare(session, child) : undefined;
    if (!child.share) continue;
    Object.assign(child, { status: "running", startedAt: session.env.now() });
    Object.assign(task, { slots: child.share.slots, callLimit: child.share.calls });
    // What its siblings used while it waited is gone.
    if (session.state.turn?.id === turnId) task.tokenLimit = childTokenLimit(session);
    for (const effect of startEffects(session, child)) session.effect(effect);
    const { model = "", systemPrompt, async = false, critical = false, targetAgentId = "" } = task.config;
    const Config = {
      Model: model,
      SystemPrompt: systemPrompt,
      Async: async,
      Critical: critical,
      TargetAgentID: targetAgentId,
    };
    emitAsChild(session, "agent.subturn.spawn", task, {
      ParentID: turnId,
      ParentTurnID: turnId,
      Label: task.id,
      Config,
    });
  }
}

function resultOf(session: Session, { status, text, code }: ChildOutcome): ToolResult {
  if (status === "completed") return { for_llm: session.env.redact(text), for_user: session.env.redact(text) };
  return toolError(`SubTurn failed: ${text || "canceled"}${code ? ` [${code}]` : ""}`);
}

/** Gives a child's result to the call that blocks on it. */
function answerWaiter(session: Session, child: Child, result: ToolResult): void {
  const { waiter } = child;
  if (waiter.kind === "executor") return session.effect({ kind: "answer_spawn", request: waiter.request, result });
  const { stage } = session;
  if (stage?.kind !== "child" || stage.child !== child.id) return;

  const framed =
    waiter.kind === "delegate"
      ? `[Response from agent "${child.agentId}"]\n${result.for_llm}`
      : `Subagent task completed:\nLabel: ${child.label || "(unnamed)"}\nResult: ${result.for_llm}`;
  session.batch.stage = {
    kind: "ran",
    invocation: stage.invocation,
    durationMs: session.env.now() - stage.since,
    result: result.is_error
      ? toolError(`Subagent execution failed: ${result.for_llm}`)
      : { for_llm: framed, for_user: cutCodePoints(result.for_llm, 500), silent: true },
  };
}

/** Puts an async child's result before the parent turn, or reports that it came too late. */
function deliverAsync(session: Session, child: Child, task: Task, result: ToolResult): void {
  const { turn } = session.state;
  const spawned = child.waiter.kind === "spawn";
  const scope = { origin: task.origin, turnId: child.parentTurnId };
  const ids = { ParentID: child.parentTurnId, ChildID: child.id, Result: result };
  const followUp = spawned ? (result.is_error ? `Spawn failed: ${result.for_llm}` : result.for_llm) : undefined;
  if (spawned && result.for_user) say(session, { origin: task.origin, turnId: child.id, answers: [] }, result.for_user);

  const parentIsOpen = turn?.id === child.parentTurnId;
  if (parentIsOpen && turn.results.length < RESULT_BUFFER) {
    if (result.for_llm) turn.results.push({ text: result.for_llm, followUp });
    const { channel, chat_id } = task.origin.context;
    const target = { ContentLen: Buffer.byteLength(result.for_llm), TargetChannel: channel, TargetChatID: chat_id };
    return emit(session, "agent.subturn.result_delivered", { ...ids, ...target }, scope);
  }
  const Reason = parentIsOpen ? "buffer_full" : "parent_finished";
  emit(
    session,
    "agent.subturn.orphan",
    { ...ids, ParentTurnID: child.parentTurnId, ChildTurnID: child.id, Reason },
    scope,
  );
  if (followUp) queueFollowUp(session, task.origin, child.parentTurnId, "spawn", followUp);
}

/** Records the one outcome of a child. `quietly` after an abort, when the user wants to hear no more of it. */
export function endChild(session: Session, child: Child, outcome: ChildOutcome, { quietly = false } = {}): void {
  const { task } = child;
  if (!task) return;
  const hadStarted = child.status === "running";
  const result = resultOf(session, outcome);
  Object.assign(child, { status: outcome.status, result: cutCodePoints(result.for_llm, 300), task: undefined });

  if (hadStarted) session.effect({ kind: "clear_timer", timer: `overdue-${child.id}` });
  answerWaiter(session, child, result);
  if (task.config.async && !quietly) deliverAsync(session, child, task, result);
  const failed = outcome.status === "failed" || outcome.code !== undefined;
  const end = {
    Result: result,
    Err: failed ? outcome.text : null,
    Code: outcome.code,
    Status: failed ? "error" : "completed",
  };
  if (hadStarted) emitAsChild(session, "agent.subturn.end", task, end);

  if (!quietly) startQueued(session);
  const ended = session.state.children.filter((other) => !isActive(other));
  const forgotten = ended.slice(0, -ENDED_CHILDREN_KEPT);
  session.state.children = session.state.children.filter((other) => !forgotten.includes(other));
}

export function tell(session: Session, child: Child, item: Signal): void {
  session.effect({ kind: "post", post: { to: child.id, letter: item } });
}

/** Cancels every child at once, critical or not. Each does the same to its own. */
export function cancelChildren(session: Session): void {
  for (const child of session.state.children.filter(isActive)) {
    if (child.status !== "queued") tell(session, child, { kind: "abort" });
    child.lingers = false;
    endChild(
      session,
      child,
      { status: "canceled", text: "the parent turn was stopped", code: "aborted" },
      { quietly: true },
    );
  }
}

/** When a turn ends of itself, its critical children run on and the others are asked to stop. */
export function askChildrenToStop(session: Session, turnId: string): void {
  for (const child of session.state.children) {
    if (child.parentTurnId !== turnId || !child.task || child.task.config.critical) continue;
    if (child.status === "running") tell(session, child, { kind: "parent_finished" });
    else endChild(session, child, { status: "canceled", text: "" }, { quietly: true });
  }
}
