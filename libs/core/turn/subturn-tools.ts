import { normalizeAgentId, resolveAgent } from "#core/config";
import { type ToolResult, toolError } from "#core/protocol";
import { maySpawn } from "./actor-tools.ts";
import { recordResult } from "./calls.ts";
import { spawn } from "./children.ts";
import type { Invocation } from "./effects.ts";
import { subTurnId } from "./mailbox-items.ts";
import type { Session } from "./session.ts";
import type { Child } from "./state.ts";

export interface SubTurnCall {
  kind: "spawn" | "subagent" | "delegate";
  invocation: Invocation;
  number: number;
  /** The model of the calling turn. */
  model: string;
}

/** `spawn` has its result at once. The other two leave the call waiting for the child. */
export function startSubTurnTool(session: Session, { kind, invocation, number, model }: SubTurnCall): void {
  const { task, label = "", agent_id } = invocation.arguments as { task: string; label?: string; agent_id?: string };
  const agent = resolveAgent(session.config, session.origin.route.agentId);
  const target = agent_id?.trim() || undefined;
  const fail = (text: string): void => recordResult(session, invocation, toolError(text));

  if (!task.trim()) return fail("task must not be empty");
  if (kind === "delegate") {
    if (!target) return fail("agent_id must not be empty");
    if (normalizeAgentId(target) === agent.id) return fail("cannot delegate to self");
    if (!maySpawn(agent, target)) return fail(`not allowed to delegate to agent "${target}"`);
  } else if (target && !maySpawn(agent, target)) {
    return fail(`not allowed to spawn agent '${target}'`);
  }

  const background = kind === "spawn";
  const runAs = target ? { targetAgentId: target } : { model: agent.subagentModel?.primary ?? model };
  const config = { systemPrompt: task, ...runAs, async: background, critical: background };
  const problem = spawn(session, { number, config, waiter: { kind }, label });
  if (problem)
    return fail(`${background ? "Spawn" : "Subagent execution"} failed: ${problem.message} [${problem.code}]`);

  if (background) {
    const for_llm = `Spawned subagent ${label ? `'${label}' ` : ""}for task: ${task}`;
    return recordResult(session, invocation, { for_llm, async: true });
  }
  session.batch.stage = { kind: "child", invocation, child: subTurnId(number), since: session.env.now() };
}

const taskId = (child: Child): string => child.id.replace("subturn", "subagent");

export function describeChild(child: Child): string {
  const status = child.status === "queued" ? "running" : child.status;
  const lines = [
    `[${taskId(child)}] status=${status} label="${child.label}" agent=${child.agentId} started=${new Date(child.startedAt).toISOString()}`,
    `  task: ${child.prompt}`,
  ];
  return [...lines, ...(child.result ? [`  result: ${child.result}`] : [])].join("\n");
}

export function spawnStatus(session: Session, wanted = ""): ToolResult {
  const { channel, chat_id } = session.origin.context;
  const tasks = session.state.children.filter(
    (child) => child.waiter.kind === "spawn" && child.chat === `${channel}:${chat_id}`,
  );
  const id = wanted.trim();
  if (!id) return { for_llm: tasks.map(describeChild).join("\n\n") || "No subagents have been spawned yet." };
  const task = tasks.find((child) => taskId(child) === id);
  return task ? { for_llm: describeChild(task) } : toolError(`No subagent found with task ID: ${id}`);
}
