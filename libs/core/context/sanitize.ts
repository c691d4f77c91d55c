import { type ChatMessage, cutCodePoints, isObject, remembered, type ToolCall } from "#core/protocol";

const INTERRUPTED = "The tool call was interrupted; its outcome is unknown.";

/**
 * The copy of a history that any provider accepts: each call has a unique id and is followed by exactly one result.
 * Appending to the history never changes how its earlier rounds come out, so provider caches keep hitting.
 */
export function sanitize(history: readonly ChatMessage[]): ChatMessage[] {
  const messages = history.flatMap(withPrompt).filter(isSendable).map(repaired);
  const uniqueId = idAllocator();
  const sent: ChatMessage[] = [];

  messages.forEach((message, index) => {
    if (message.role === "tool") return; // Sent with its call, or not at all.
    if (!message.tool_calls?.length) sent.push(message);
    else if (sent.length > 0 && sent.at(-1)?.role !== "assistant") {
      sent.push(...pairUp(message, resultsAfter(messages, index), uniqueId));
    }
  });
  return sent;
}

function withPrompt(message: ChatMessage): ChatMessage | ChatMessage[] {
  if (!message.krill_prompt) return message;
  const { krill_prompt: content, ...reply } = message;
  return [{ role: "user", content }, reply];
}

function isSendable({ role, content, tool_calls }: ChatMessage): boolean {
  if (role === "system") return false;
  return role !== "assistant" || Boolean(tool_calls?.length) || content.trim() !== "";
}

/** Looks past user messages, so that a result stored after one still finds its call. */
function resultsAfter(messages: ChatMessage[], call: number): ChatMessage[] {
  let end = call + 1;
  while (end < messages.length && messages[end]?.role !== "assistant") end++;
  return messages.slice(call + 1, end).filter(({ role }) => role === "tool");
}

function pairUp(message: ChatMessage, stored: ChatMessage[], uniqueId: (id: string) => string): ChatMessage[] {
  const results: ChatMessage[] = [];
  const calls = (message.tool_calls ?? []).map((call) => {
    const id = uniqueId(call.id);
    const at = stored.findIndex(({ tool_call_id = "" }) => tool_call_id === call.id);
    const [result = { role: "tool" as const, content: INTERRUPTED }] = at < 0 ? [] : stored.splice(at, 1);
    results.push(result.tool_call_id === id ? result : { ...result, tool_call_id: id });
    return id === call.id ? call : { ...call, id };
  });
  const renamed = calls.some((call, index) => call !== message.tool_calls?.[index]);
  return [renamed ? { ...message, tool_calls: calls } : message, ...results];
}

function idAllocator(): (wanted: string) => string {
  const taken = new Set<string>();
  let renamed = 0;
  return (wanted) => {
    let id = wanted;
    // OpenAI refuses ids of more than 40 characters.
    while (!id.trim() || taken.has(id)) id = `${cutCodePoints(wanted.trim(), 30) || "call"}_${++renamed}`;
    taken.add(id);
    return id;
  };
}

/** Checking parses every call's arguments, which is too slow to repeat for each request of a turn. */
const repaired = remembered((message: ChatMessage) => withLegalCalls(wellFormed(message)));

/** Like the other repairs, it returns a sound message itself, so that what is remembered about it still applies. */
function withLegalCalls(message: ChatMessage): ChatMessage {
  if (!message.tool_calls) return message;
  const { tool_calls: stored, ...rest } = message;
  if (message.role !== "assistant" || stored.length === 0) return rest;
  const tool_calls = stored.map(legalCall);
  return tool_calls.every((call, index) => call === stored[index]) ? message : { ...rest, tool_calls };
}

function legalCall(call: ToolCall): ToolCall {
  const name = call.function.name.replace(/[^\w-]/g, "_").slice(0, 64) || "unnamed_tool";
  const args = objectJson(call.function.arguments);
  if (call.type === "function" && name === call.function.name && args === call.function.arguments) return call;
  return { ...call, type: "function", function: { ...call.function, name, arguments: args } };
}

function objectJson(text: string): string {
  try {
    const value: unknown = JSON.parse(text);
    if (!isObject(value)) return "{}";
    const mended = wellFormed(value);
    return mended === value ? text : JSON.stringify(mended);
  } catch {
    return "{}";
  }
}

/** Replaces lone surrogates at any depth. Returns `value` itself if it has none. */
function wellFormed<T>(value: T): T {
  if (isWellFormed(value)) return value;
  if (typeof value === "string") return value.toWellFormed() as T;
  if (Array.isArray(value)) return value.map(wellFormed) as T;
  return Object.fromEntries(Object.entries(value as object).map(wellFormed)) as T;
}

function isWellFormed(value: unknown): boolean {
  if (typeof value === "string") return value.isWellFormed();
  if (typeof value !== "object" || value === null) return true;
  return Object.keys(value).every(isWellFormed) && Object.values(value).every(isWellFormed);
}
