import { setTimeout as sleep } from "node:timers/promises";
import { toolCall } from "../support/protocols/neutral.ts";
import { fails, type Reply, type Responder, type ScriptedRequest, says } from "../support/scripted-model.ts";
import { MOST_CALLS_PER_MESSAGE } from "./checker.ts";
import { dice } from "./random.ts";
import type { RunRecord } from "./record.ts";

export const PLANS = ["talk", "talk", "talk", "talk", "tool", "tool", "tools", "ask", "subagent", "spawn"] as const;
/** A tool call whose arguments, or whose result, are larger than the small window. */
export const LARGE_PLANS = ["upload", "download"] as const;
/** In tokens, by model. */
export const WINDOWS = { scripted: 64_000, small: 8192 };

/** Messages that follow one another may be joined into one. */
const ORDERS = /^(say|task) (\w+:\d+) (\w+)/gm;
const ANNOUNCEMENT = /\[(Note: |Emergency compression)/;
const SUMMARY = /covers ([\w:,]+)/g;
const USUAL_RESULT =
  /^(did |Skipped due to|Tool execution denied|Subagent task completed|Spawned subagent)|\[worker_lost\]/;

/**
 * Acts on the last message, which names its plan, and so calls a tool until it is shown the result. An effect's key
 * follows from the message, so asking again shows as a repeated effect. Each answer is unique, so a forked history
 * shows too.
 */
export function planFollower(seed: number, record: RunRecord): Responder {
  /** The tool calls whose result the model has not seen yet, by id. */
  const open = new Map<string, { key: string; askedAt: number }>();
  let serial = 0;

  function readResults({ messages }: ScriptedRequest) {
    for (const { tool_call_id = "", content } of messages) {
      const call = open.get(tool_call_id);
      if (!call) continue;
      open.delete(tool_call_id);
      const [result, evidence] = [String(content), record.of(call.key)];
      if (result.includes("outcome is unknown")) evidence.unknownOutcomes.push({ ...call, toldAt: Date.now() });
      else if (!USUAL_RESULT.test(result)) evidence.strangeResults.push(`${call.key}: ${result.slice(0, 200)}`);
    }
  }

  function toolsFor(verb: string, id: string, plan: string): [name: string, key: string, args: object][] {
    const roll = dice(seed, `tools ${id}`);
    const effect = (part: string, more = {}, name = "effect"): [string, string, object] => {
      // Some outlast the time for which a turn keeps its slot.
      const ms = roll.chance(0.05) ? 1300 : roll.between(50, 300);
      return [name, `${id}/${part}`, { key: `${id}/${part}`, ms, ...more }];
    };
    if (plan === "tool") return [effect(verb)];
    if (plan === "tools") return [effect("first"), effect("second")];
    if (plan === "ask") return [effect("guarded", {}, "guarded_effect")];
    if (plan === "upload") return [effect(plan, { data: "a line of input. ".repeat(2500) })];
    if (plan === "download") return [effect(plan, { lines: 5000 })];
    if (plan === "subagent" || plan === "spawn") return [[plan, `${id}/${plan}`, { task: `task ${id} tool` }]];
    return [];
  }

  return async (request) => {
    const { messages, tools, model } = request;
    const texts = (role: string) => messages.filter((m) => m.role === role).map((m) => String(m.content ?? ""));
    const tokens = Math.ceil(Number(request.headers["content-length"]) / 4);
    if (tokens > WINDOWS[model]) {
      const message = `This model's maximum context length is ${WINDOWS[model]} tokens. However, your messages resulted in ${tokens} tokens.`;
      record.bill.refusals++;
      return fails(400, { error: { message, code: "context_length_exceeded" } });
    }
    // With its usage given, a reply spares the server a prefix cache that would grow with the run.
    const usage = record.bill.charge(tokens);
    const calls = (...wanted: ReturnType<typeof toolsFor>): Reply => {
      const tool_calls = wanted.map(([name, key, args]) => {
        open.set(`call_${++serial}`, { key, askedAt: Date.now() });
        return toolCall(`call_${serial}`, name, args);
      });
      return says(null, { tool_calls, usage });
    };

    const orders = texts("user").flatMap((text) => [...text.matchAll(ORDERS)]);
    if (!tools?.length) {
      return says(
        `covers ${[
          ...new Set(
            texts("user")
              .join()
              .match(/\b[a-z]+\d+:\d+/g),
          ),
        ]}`,
        { usage },
      );
    }
    readResults(request);
    const last = messages.at(-1);
    const lastText = last?.role === "user" ? String(last.content) : "";
    const [, verb, id, plan] = [...lastText.matchAll(ORDERS)].at(-1) ?? [];
    const wanted = toolsFor(verb, id, plan);
    const answer = `answer ${++serial}`;

    const said = orders.filter((order) => order[1] === "say").map((order) => order[2]);
    if (said.length > 0) {
      const numbersOf = (ids: string[]) => ids.map((one) => Number(one.split(":")[1]));
      const notes = texts("system").join();
      record.of(said[0]).sights.push({
        numbers: numbersOf(said),
        summarised: numbersOf([...notes.matchAll(SUMMARY)].flatMap(([, ids]) => ids.split(","))),
        announced: ANNOUNCEMENT.test(notes),
        answers: texts("assistant").filter((text) => text.startsWith("answer ")),
        answer: wanted.length === 0 ? answer : undefined,
      });
    }
    await sleep(dice(seed, `model ${id ?? serial}`).between(10, 120));

    // The plan `retry` starts a background job again whenever it hears that it failed, which it always does.
    const retried = /failed (\w+:\d+)/.exec(lastText)?.[1] ?? (verb === "say" && plan === "retry" ? id : undefined);
    const cause = retried ?? orders.at(-1)?.[2];
    const modelCalls = cause ? ++record.of(cause).modelCalls : 0;
    if (retried && modelCalls <= MOST_CALLS_PER_MESSAGE) {
      return says(null, {
        tool_calls: [toolCall(`call_${++serial}`, "spawn", { task: `task ${retried} fail` })],
        usage,
      });
    }
    if (plan === "fail") return says(`failed ${id}`, { usage });
    return wanted.length > 0 ? calls(...wanted) : says(answer, { usage });
  };
}
