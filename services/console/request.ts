// One model call: what the model was sent, what it answered, and what that cost.
import type { KeptRequest, RequestPart, Usage } from "#core/protocol";
import { get, hasCode, pause } from "./api.ts";
import { type Child, fill, h } from "./dom.ts";
import { count, dialog, duration, pill, problem } from "./parts.ts";
import type { ModelCall } from "./turns.ts";

const AROUND = 80;
const LOOK_MS = 1000;

const json = (value: unknown): string => JSON.stringify(value, null, 2);
const titleOf = (part: RequestPart | null): string => (!part ? "gone" : "role" in part ? part.role : part.name);

function textOf(part: RequestPart | null | undefined): string {
  if (!part) return "";
  if (!("role" in part)) return `${part.description}\n${json(part.parameters)}`;
  const { reasoning_content, content, tool_calls = [], media = [] } = part;
  const calls = tool_calls.map((call) => `→ ${call.name} ${call.arguments}`);
  const files = media.map((file) => `[${file}]`);
  return [reasoning_content && `[reasoning] ${reasoning_content}`, content, ...calls, ...files]
    .filter(Boolean)
    .join("\n");
}

function figures(usage: Usage | undefined, ms: number): HTMLElement {
  const { prompt_tokens = 0, cached_tokens = 0, cache_write_tokens, reasoning_tokens, cost_usd } = usage ?? {};
  const all = {
    Time: duration(ms),
    Input: usage && count(prompt_tokens),
    "From cache": usage && `${count(cached_tokens)} (${Math.round((100 * cached_tokens) / (prompt_tokens || 1))} %)`,
    "Into cache": cache_write_tokens && count(cache_write_tokens),
    Output: usage && count(usage.completion_tokens),
    Reasoning: reasoning_tokens && count(reasoning_tokens),
    Cost: cost_usd === undefined ? "unknown" : `$${Number(cost_usd.toFixed(6))}`,
  };
  const shown = Object.entries(all).map(([name, value]) =>
    value ? h("div", {}, h("dt.muted.small", {}, name), h("dd", {}, value)) : undefined,
  );
  return h("dl.figures", {}, shown);
}

/** Where a provider's cache of the previous request stops being of use. */
function prefix({ parts, previous, model }: KeptRequest, tools: number): Child {
  if (!previous) return h("p.muted", {}, "No earlier request is kept to compare this one with.");
  const { shared_parts: at, replaced } = previous;
  const otherModel = previous.model !== model && h("p", {}, `The last request went to ${previous.model}.`);
  if (!replaced) return [h("p", {}, `It repeats all of the last request, and adds ${parts.length - at}.`), otherModel];

  const [was, now] = [textOf(replaced), textOf(parts[at])];
  let same = 0;
  while (same < was.length && was[same] === now[same]) same++;
  const excerpt = (label: string, tag: "del" | "ins", part: RequestPart | null | undefined): Child => {
    const text = textOf(part);
    const lead = `${same > AROUND ? "…" : ""}${text.slice(Math.max(same - AROUND, 0), same)}`;
    const title = h("span.tag", {}, `${label}: ${part ? titleOf(part) : "nothing"}`);
    return h("pre", {}, title, lead, h(tag, {}, text.slice(same, same + AROUND)));
  };
  const place = at < tools ? `tool ${at + 1}` : `message ${at - tools + 1}`;
  return [
    h("p", {}, `It first differs from the last request in ${place}, at character ${count(same + 1)}.`),
    h("div.pair", {}, excerpt("Last", "del", replaced), excerpt("This", "ins", parts[at])),
    otherModel,
  ];
}

function report(request: KeptRequest): Child {
  const { parts, previous, reply, error, settings } = request;
  const tools = parts.findLastIndex((part) => part && !("role" in part)) + 1;
  const entries = parts.map((part, index) => {
    const text = part ? textOf(part) : "The stream has dropped this part to make room.";
    const isNew = previous !== undefined && index >= previous.shared_parts;
    const line = [h("b", {}, titleOf(part)), h("span.grow.clip.muted", {}, text.slice(0, 200))];
    const summary = h("summary.row", {}, line, isNew && pill("after the prefix", "waiting"));
    return h("details.part", { open: index === parts.length - 1 }, summary, h("pre", {}, text));
  });
  const answer = reply && {
    role: "assistant",
    content: reply.content,
    reasoning_content: reply.reasoning_content ?? reply.reasoning,
    tool_calls: reply.tool_calls.map(({ id, function: call }) => ({ id, ...call })),
  };
  const section = (title: string, ...children: Child[]): Child =>
    h("section", { ariaLabel: title }, h("h2", {}, title), children);
  const folded = (title: string, body: Child): Child =>
    h("details.part", {}, h("summary", {}, h("b", {}, title)), body);
  return [
    figures(reply?.usage, request.duration_ms),
    section("Reply", reply ? h("pre", {}, textOf(answer) || "(empty)") : problem(error)),
    section("Prefix", prefix(request, tools)),
    section(
      "Request",
      folded("Settings", h("pre", {}, json(settings))),
      tools > 0 && folded(`Tools (${tools})`, entries.slice(0, tools)),
      entries.slice(tools),
    ),
  ];
}

export async function showRequest(key: string, model: string, call: ModelCall): Promise<void> {
  const body = h("div.stack", {}, h("p.muted", {}, "Loading…"));
  const shown = dialog(`${model}, step ${call.iteration} of ${call.turn_id}`, body);
  const query = new URLSearchParams({ ...call, iteration: String(call.iteration) });
  // A request is kept once its call has ended.
  for (; shown.isConnected; await pause(LOOK_MS)) {
    try {
      return fill(body, report(await get(`sessions/${encodeURIComponent(key)}/request?${query}`)));
    } catch (error) {
      fill(body, problem(error));
      if (!hasCode(error, "unknown_request")) return;
    }
  }
}
