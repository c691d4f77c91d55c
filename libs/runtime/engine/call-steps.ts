import { checkArguments, tidy } from "#agent/tools";
import { errorText, type ToolCall, toolError } from "#core/protocol";
import {
  announceStart,
  type CallStage,
  callCaller,
  clearCall,
  denyCall,
  dispatchCall,
  finishCall,
  type Invocation,
  isCallerTool,
  type MessageArguments,
  NS_PER_MS,
  OUTCOME_UNKNOWN,
  parseArguments,
  recordResult,
  type Session,
  sendMessage,
  skipCall,
  spawnStatus,
  startSubTurnTool,
} from "#core/turn";
import { retryTransient } from "#runtime/retry";
import type { ActivationWith } from "./activation.ts";
import { halt, hookScope, isHalt } from "./hook-scope.ts";
import { sessionModel } from "./model-choice.ts";
import { attachFile, attachmentOf, withStoredMedia } from "./result-media.ts";

function failCall(session: Session, invocation: Invocation, text: string): void {
  announceStart(session, invocation);
  recordResult(session, invocation, toolError(text));
}

/** Reads a call's arguments and shows it to the `before_tool` hooks. */
export async function screenCall(activation: ActivationWith<"hooks" | "toolset">, call: ToolCall): Promise<void> {
  const { session, services } = activation;
  const { batch, turn } = session;
  const parsed = parseArguments(call, { mayBeCutOff: batch.truncated && batch.calls.length === 1 });
  const invocation = { tool: call.function.name, arguments: parsed.ok ? parsed.value : {} };
  if (!parsed.ok) return failCall(session, invocation, parsed.error);
  // Before the hooks, so that they judge the values that will be used.
  await services.toolset.ready;
  const definition = services.toolset.offered(session).find((offered) => offered.function.name === invocation.tool);
  if (definition) invocation.arguments = tidy(parsed.value, definition.function.parameters) as typeof parsed.value;
  if (invocation.tool === "exec" && !isCallerTool(session, "exec")) invocation.arguments.action ??= "run";
  if (!services.hooks.has("before_tool")) {
    batch.stage = { kind: "screened", invocation };
    return;
  }

  batch.stage = { kind: "screening" };
  const verdict = await activation.runInterruptibly(() =>
    services.hooks.beforeTool(hookScope(session, turn.iteration), invocation),
  );
  if (isHalt(verdict)) return halt(session, verdict);
  if (verdict.action === "deny_tool") return denyCall(session, verdict.call.tool, "hook", verdict.reason);
  if (verdict.action === "respond") {
    announceStart(session, verdict.call);
    batch.stage = { kind: "ran", invocation: verdict.call, result: verdict.result, durationMs: 0, byHook: true };
  } else {
    batch.stage = { kind: "screened", invocation: verdict.call };
  }
  await activation.commit();
}

/** The worker died while a hook had the call. The hook may have acted on it, so it is not asked again. */
export function abandonCall(session: Session): void {
  skipCall(session, session.batch.calls[0]?.function.name ?? "", OUTCOME_UNKNOWN);
}

/** Asks the approval hooks, and checks the call so that no person is asked about one that cannot run. */
export async function approveCall(
  activation: ActivationWith<"hooks" | "toolset">,
  invocation: Invocation,
): Promise<void> {
  const { session, services } = activation;
  const { tool } = invocation;
  if (services.hooks.has("approve_tool")) {
    const verdict = await activation.runInterruptibly(() =>
      services.hooks.approveTool(hookScope(session, session.turn.iteration), invocation),
    );
    if (!verdict.approved) return denyCall(session, tool, "approval hook", verdict.reason);
  }

  await services.toolset.ready;
  const definition = services.toolset.offered(session).find((offered) => offered.function.name === tool);
  if (!definition) return failCall(session, invocation, `tool "${tool}" not found`);
  const { parameters } = definition.function;
  const problem = await checkArguments(tool, parameters, invocation.arguments);
  if (problem) return failCall(session, invocation, problem);
  clearCall(session, invocation);
}

export async function startCall(
  activation: ActivationWith<"log" | "counters" | "workspaces" | "settings" | "media" | "remoteWorkspace">,
  invocation: Invocation,
): Promise<void> {
  const { session, services } = activation;
  const { tool, arguments: args } = invocation;
  announceStart(session, invocation);
  if (isCallerTool(session, tool)) return callCaller(session, invocation);
  switch (tool) {
    case "message":
      return runMessageTool(activation, invocation);
    case "spawn_status":
      return recordResult(session, invocation, spawnStatus(session, args.task_id as string | undefined));
    case "spawn":
    case "subagent":
    case "delegate": {
      const number = await retryTransient(services.log, "number a SubTurn", () => services.counters.subTurn());
      const model = sessionModel(services, session, session.origin.route.agentId).primary;
      return startSubTurnTool(session, { kind: tool, invocation, number, model });
    }
    default:
      return dispatchCall(session, invocation);
  }
}

async function runMessageTool(
  { session, services }: ActivationWith<"settings" | "media" | "remoteWorkspace">,
  invocation: Invocation,
): Promise<void> {
  const args = invocation.arguments as MessageArguments & { media?: { path: string; filename?: string }[] };
  const owner = args.channel?.trim().toLowerCase() || session.origin.context.channel;
  try {
    const files = (args.media ?? []).map((file) => attachFile(services, session, { ...file, owner }));
    recordResult(session, invocation, sendMessage(session, args, (await Promise.all(files)).map(attachmentOf)));
  } catch (error) {
    recordResult(session, invocation, toolError(`failed to deliver attachment: ${errorText(error)}`));
  }
}

/** Shows a result to the `after_tool` hooks, and stores it. */
export async function reviewResult(
  activation: ActivationWith<"hooks" | "settings" | "media" | "remoteWorkspace">,
  stage: Extract<CallStage, { kind: "ran" }>,
): Promise<void> {
  const { session, services } = activation;
  let { result } = stage;
  if (services.hooks.has("after_tool") && !stage.byHook) {
    const scope = hookScope(session, session.turn.iteration);
    const durationNs = Math.round(stage.durationMs * NS_PER_MS);
    const verdict = await activation.runInterruptibly(() =>
      services.hooks.afterTool(scope, stage.invocation, stage.result, durationNs),
    );
    if (isHalt(verdict)) return halt(session, verdict);
    result = { revealed_tools: result.revealed_tools, ...verdict.result };
  }
  finishCall(session, await withStoredMedia(services, session, result));
}
