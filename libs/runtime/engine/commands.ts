import { isPublic, listModelNames, loadConfig, resolveAgent, resolveModels } from "#core/config";
import { fitRequest } from "#core/context";
import { type ChatMessage, KrillError, NO_USAGE, sha256 } from "#core/protocol";
import {
  type CommandItem,
  clearHistory,
  earlierContext,
  exhaustedLimit,
  forgetRefusals,
  reply,
  senderOf,
  spend,
  stampFor,
} from "#core/turn";
import type { ActivationWith } from "./activation.ts";
import { askModel, type ModelCallServices } from "./ask-model.ts";
import { hookScope, isHalt } from "./hook-scope.ts";
import { openTurnFor } from "./intake.ts";
import { sessionModel } from "./model-choice.ts";
import { report } from "./reports.ts";
import { RequestBuilder, withGapNote, withSystem } from "./request.ts";

const RELOAD_WAIT_MS = 45_000;

/** Answers a slash command. `/stop` never comes here: ingress turns it into an abort. */
export async function runCommand(
  activation: ActivationWith<ModelCallServices | "fleet" | "log" | "counters">,
  item: CommandItem,
): Promise<void> {
  const { session, services } = activation;
  const { name, args } = item.command;
  const answer = (text: string): void => {
    session.take(item);
    reply(session, senderOf(item), text);
  };

  switch (name) {
    case "clear":
      clearHistory(session);
      return answer("Chat history cleared!");
    case "switch":
      return answer(switchModel(activation, item));
    case "reload":
      return answer(await reload(activation, item));
    case "btw":
      return args ? askAside(activation, item) : answer("Usage: /btw <question>");
    case "use": {
      const text = await useSkill(activation, item);
      return text === undefined ? undefined : answer(text);
    }
    default:
      return answer(report(services, session, item));
  }
}

function switchModel({ session, services }: ActivationWith<"workspaces">, { command, origin }: CommandItem): string {
  const wanted = /^model\s+(?:to\s+)?(\S.*)$/is.exec(command.args)?.[1];
  if (!wanted) return "Usage: /switch model to <name>";
  const names = listModelNames(session.config);
  const model =
    names.find((name) => name === wanted) ?? names.find((name) => name.toLowerCase() === wanted.toLowerCase());
  if (!model) return `There is no model "${wanted}". Choose one of: ${names.join(", ")}.`;

  resolveModels(session.config, { primary: model, fallbacks: [] }); // Throws if the entry is unusable.
  const previous = sessionModel(services, session, origin.route.agentId).primary;
  session.state.preferences.model = model;
  forgetRefusals(session);
  session.draft.edited = true;
  return `Switched model from ${previous} to ${model} for this session.`;
}

async function reload(activation: ActivationWith<"fleet">, item: CommandItem): Promise<string> {
  const { fleet } = activation.services;
  const { config } = await loadConfig(); // Throws to the sender if the file is broken, before any process tries it.
  const failures = await activation.runInterruptibly(
    (signal) =>
      fleet.reloadAll(sha256(JSON.stringify(config)), AbortSignal.any([signal, AbortSignal.timeout(RELOAD_WAIT_MS)])),
    [item],
  );
  if (failures.length === 0) return "Config reloaded.";
  const message = `The previous config stays in force in:\n${failures.join("\n")}\nAny other process has the new one. Correct it, and /reload again.`;
  throw new KrillError("reload_failed", message);
}

/** Returns the answer, or undefined if the command carried a message and has become a turn. */
async function useSkill(
  activation: ActivationWith<"workspaces" | "log" | "counters">,
  item: CommandItem,
): Promise<string | undefined> {
  const { session, services } = activation;
  const [, wanted = "", content = ""] = /^(\S*)\s*(.*)$/s.exec(item.command.args) ?? [];
  const arm = (skill: string | undefined): void => {
    session.state.preferences.armedSkill = skill;
    session.draft.edited = true;
  };
  if (!wanted) return "Usage: /use <skill> [message]";
  if (/^(clear|off)$/i.test(wanted)) {
    arm(undefined);
    return "No skill is armed now.";
  }

  const skills = services.workspaces.skills(resolveAgent(session.config, item.origin.route.agentId));
  const skill = skills.find(({ name }) => name.toLowerCase() === wanted.toLowerCase())?.name;
  if (!skill && content && isPublic(session.config)) {
    const sentence = { item, content: `/use ${item.command.args}`, media: item.media };
    return void (await openTurnFor(activation, [sentence], { skipSteering: false }));
  }
  if (!skill) return `Unknown skill: ${wanted}. /list skills shows those that are installed.`;
  if (!content) {
    arm(skill);
    return `Skill "${skill}" is armed for your next message.`;
  }
  await openTurnFor(activation, [{ item, content, media: item.media }], { skipSteering: false, skills: [skill] });
  return undefined;
}

/** `/btw`: one model call over the history, with no tool calls, that leaves no trace in it. */
async function askAside(activation: ActivationWith<ModelCallServices | "counters">, item: CommandItem): Promise<void> {
  const { session, services } = activation;
  const { origin, command } = item;
  const limit = exhaustedLimit(session);
  if (limit) throw new KrillError(limit.code, limit.message);

  const { messages: earlier, summary } = earlierContext(session);
  const model = sessionModel(services, session, origin.route.agentId);
  const builder = new RequestBuilder(services, session, model.primary);
  const system = builder.systemMessage(origin, summary);
  // The tools stay in the request, so that the provider's cache of this chat serves it.
  const tools = services.toolset.offered(session, origin);
  const history: ChatMessage[] = [
    ...earlier,
    { role: "user", content: command.args, krill_stamp: stampFor(session, origin) },
  ];
  const { messages } = fitRequest(history, builder.historyBudget(system, tools), earlier.length);
  const scope = {
    ...hookScope(session, 1, origin),
    turnId: `${origin.route.agentId}-turn-${await services.counters.turn()}`,
  };
  const question = {
    scope,
    purpose: "aside" as const,
    model,
    messages: withSystem(withGapNote(system, history.length - messages.length), messages),
    tools,
    forbidCalls: true,
    terminal: false,
    images: !session.config.agents.defaults.image_model,
  };

  let answeredBy: string | undefined;
  const verdict = await activation.runInterruptibly(
    async (signal) => {
      let answer = await askModel(services, question, { signal });
      // Not every provider can forbid calls.
      if (!isHalt(answer) && answer.reply.tool_calls.length > 0 && !answer.reply.content.trim()) {
        spend(session, { usage: answer.reply.usage ?? NO_USAGE });
        answer = await askModel(services, { ...question, tools: [] }, { signal });
      }
      if (isHalt(answer)) return answer;
      answeredBy = answer.model;
      return services.hooks.afterLlm(scope, answer.model, answer.reply);
    },
    [item],
  );
  if (isHalt(verdict))
    throw new KrillError(verdict.action === "hard_abort" ? "aborted" : "hook_aborted", "hook requested turn abort");
  const { content, usage = NO_USAGE, finish_reason } = verdict.reply;
  spend(session, { usage });
  session.take(item);
  reply(session, senderOf(item), content.trim() || "The model returned nothing.", {
    usage,
    model: answeredBy,
    truncated: finish_reason === "truncated" || undefined,
  });
}
