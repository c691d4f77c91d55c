import type { ProcessHookConfig } from "#core/config";
import { errorText, isObject, type RuntimeEvent } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import type { HookContext } from "./api.ts";
import { notifications } from "./events.ts";
import type { Handlers, Mounted, Stage } from "./mounted.ts";
import { hookFailed, type Rpc } from "./rpc.ts";

const STAGE_LABELS: Record<Stage, string> = {
  before_llm: "turn.llm.request",
  after_llm: "turn.llm.response",
  before_tool: "turn.tool.before",
  after_tool: "turn.tool.after",
  approve_tool: "turn.tool.approve",
};

/** In the order in which `hook.hello` lists them. Asking for one stage of a pair brings both. */
export function modesOf({ observe, intercept }: ProcessHookConfig): string[] {
  const wants = (...stages: Stage[]): boolean => stages.some((stage) => intercept.includes(stage));
  const modes = {
    observe: observe.length > 0,
    llm: wants("before_llm", "after_llm"),
    tool: wants("before_tool", "after_tool"),
    approve: wants("approve_tool"),
  };
  return Object.entries(modes).flatMap(([mode, wanted]) => (wanted ? mode : []));
}

/** Scripts written for PicoClaw read these fields without asking whether they are there. */
const EMPTY_RESULT = {
  for_user: "",
  silent: false,
  is_error: false,
  async: false,
  media: [],
  artifact_tags: [],
  response_handled: false,
};

type IdentityLinks = Record<string, string[]>;

/** Translates between the manager's calls and the wire protocol. */
export function mountRemote(
  name: string,
  entry: ProcessHookConfig,
  rpc: Rpc,
  links: IdentityLinks,
  log: Logger,
): Mounted {
  const ask = async (stage: Stage, params: object, context: HookContext): Promise<Record<string, unknown>> => {
    const answer = await rpc.call(
      `hook.${stage}`,
      { ...commonParams(stage, context, links), ...params },
      context.signal,
    );
    if (answer === undefined || answer === null) return {};
    if (!isObject(answer)) throw hookFailed("its result is not a JSON object");
    return answer;
  };

  const llm: Handlers = {
    before_llm: (request, context) => ask("before_llm", request, context),
    async after_llm({ model, reply }, context) {
      const answer = await ask("after_llm", { model, response: { role: "assistant", ...reply } }, context);
      return { ...answer, reply: nested(answer, "response", "content") };
    },
  };
  const tool: Handlers = {
    async before_tool(call, context) {
      const answer = await ask("before_tool", call, context);
      return { ...answer, result: answer.result ?? (isObject(answer.call) ? answer.call.hook_result : undefined) };
    },
    async after_tool({ call, result, durationNs }, context) {
      const filled = {
        ...EMPTY_RESULT,
        ...Object.fromEntries(Object.entries(result).filter(([, value]) => value !== undefined)),
      };
      const answer = await ask("after_tool", { ...call, result: filled, duration: Math.round(durationNs) }, context);
      return { ...answer, result: nested(answer, "result", "for_llm") };
    },
  };
  const approve: Handlers = { approve_tool: (call, context) => ask("approve_tool", call, context) };

  const modes = modesOf(entry);
  return {
    name,
    priority: entry.priority,
    inProcess: false,
    handlers: {
      ...(modes.includes("llm") && llm),
      ...(modes.includes("tool") && tool),
      ...(modes.includes("approve") && approve),
    },
    observe: modes.includes("observe") ? observer(rpc, new Set(entry.observe), log) : undefined,
    close: () => rpc.close(),
  };
}

function commonParams(stage: Stage, scope: HookContext, links: IdentityLinks): object {
  const { context: inbound, route } = scope;
  return {
    meta: {
      AgentID: scope.agentId,
      TurnID: scope.turnId,
      ParentTurnID: scope.parentTurnId ?? "",
      SessionKey: scope.sessionKey,
      Iteration: scope.iteration,
      TracePath: "runTurn",
      Source: STAGE_LABELS[stage],
    },
    channel: inbound.channel,
    chat_id: inbound.chat_id,
    caller_context: scope.callerContext,
    context: {
      inbound,
      route: {
        AgentID: route.agentId,
        Channel: route.scope.channel,
        AccountID: route.scope.account,
        SessionPolicy: { Dimensions: route.dimensions, IdentityLinks: links },
        MatchedBy: route.matchedBy,
      },
      scope: route.scope,
    },
  };
}

/**
 * An `after_*` hook hands back its whole params, so the changed value is at `<field>.<field>`. One that forgets a
 * level is understood too: ignoring it could let through what it meant to redact.
 */
function nested(answer: Record<string, unknown>, field: string, telltale: string): unknown {
  const outer = answer[field];
  return isObject(outer) ? (outer[field] ?? (telltale in outer ? outer : undefined)) : outer;
}

function observer(rpc: Rpc, names: ReadonlySet<string>, log: Logger): (event: RuntimeEvent) => void {
  let dropped = 0;
  return (event) => {
    try {
      for (const [method, params] of notifications(event, names)) {
        rpc.notify(method, params);
        if (dropped > 0) log.warn({ dropped }, "observer has caught up");
        dropped = 0;
      }
    } catch (error) {
      if (dropped++ === 0) log.warn({ reason: errorText(error) }, "observer takes no events; they are being dropped");
    }
  };
}
