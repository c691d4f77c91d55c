import { setTimeout as sleep } from "node:timers/promises";
import { lastText } from "../support/chat.ts";
import { callsTool, callsTools, type Responder, says } from "../support/scripted-model.ts";
import { dice } from "./random.ts";

/** What one request of a root turn showed the model. */
export interface Sight {
  chat: string;
  /** The numbers of the chat's messages, as they stood in the history. */
  numbers: number[];
  answers: string[];
}

export const PLANS = ["talk", "talk", "talk", "talk", "tool", "tool", "tools", "ask", "subagent", "spawn"] as const;

const MESSAGE = /^say (\S+):(\d+) (\w+)$/;

/**
 * Acts on the last message alone, which names its plan. An effect's key follows from the message, so asking again for
 * a reply that was acted on shows as a repeated effect. Each answer is unique, so a forked history shows too.
 */
export function planFollower(seed: number) {
  const sights: Sight[] = [];
  const toolResults = new Set<string>();
  let answers = 0;

  const respond: Responder = async (request) => {
    const texts = (role: string) => request.messages.filter((m) => m.role === role).map((m) => String(m.content ?? ""));
    const said = texts("user").flatMap((text) => (MESSAGE.test(text) ? [text.match(MESSAGE) as string[]] : []));
    if (said.length > 0) {
      const answered = texts("assistant").filter((text) => text.startsWith("answer "));
      sights.push({ chat: said[0][1], numbers: said.map((match) => Number(match[2])), answers: answered });
    }
    const last = request.messages.at(-1);
    for (const message of request.messages.slice(-3)) {
      if (message.role === "tool") toolResults.add(`${message.tool_call_id} ${message.content}`);
    }

    const [, verb, id, plan] = (last?.role === "user" && /^(say|task) (\S+) (\w+)$/.exec(lastText(request))) || [];
    const roll = dice(seed, `model ${id ?? answers}`);
    await sleep(roll.between(10, 120));
    // Some outlast the time for which a turn keeps its slot.
    const effect = (part: string) => ({ key: `${id}/${part}`, ms: roll.chance(0.05) ? 1300 : roll.between(50, 300) });
    if (plan === "tool") return callsTool("effect", effect(verb));
    if (plan === "tools") return callsTools(["effect", effect("first")], ["effect", effect("second")]);
    if (plan === "ask") return callsTool("guarded_effect", effect("guarded"));
    if (plan === "subagent" || plan === "spawn") return callsTool(plan, { task: `task ${id} tool` });
    return says(`answer ${++answers}`);
  };
  return { respond, sights, toolResults };
}
