// Makes the copy of a neutral history that one model accepts. A message comes out the same whatever follows it, so that
// the provider's cache keeps hitting.
import type { ModelEndpoint } from "#core/config";
import { type ChatMessage, sha256 } from "#core/protocol";
import type { HistoryRule } from "./facts.ts";
import type { Omissions } from "./lessons.ts";

interface Target {
  endpoint: ModelEndpoint;
  rules: HistoryRule[];
  omit: Omissions;
  hasTools: boolean;
}

/** The name under which a model's reasoning is stored. */
export function authorName({ protocol, model }: ModelEndpoint): string {
  return `${protocol} ${model}`;
}

export function renderHistory(history: ChatMessage[], { endpoint, rules, omit, hasTools }: Target): ChatMessage[] {
  let messages = withOwnReasoning(history, endpoint, omit.reasoning);
  const cut = history.findLastIndex(
    ({ krill_native }) => krill_native?.keptImages !== undefined && krill_native.model === authorName(endpoint),
  );
  if (cut >= 0)
    messages = [
      ...withImages(messages.slice(0, cut), history[cut]?.krill_native?.keptImages ?? 0),
      ...messages.slice(cut),
    ];
  messages = withImages(messages, rules.includes("no_images") ? 0 : (omit.images ?? Number.POSITIVE_INFINITY));
  messages = withLegalIds(messages, rules.includes("short_call_ids") ? SHORT_ID : idRule(endpoint));
  // These two refuse calls in the history of a request that offers no tools.
  if (!hasTools && ["bedrock", "anthropic-messages"].includes(endpoint.protocol)) messages = messages.map(asText);
  if (rules.includes("no_system_role"))
    messages = messages.map((message) => (message.role === "system" ? { ...message, role: "user" } : message));
  return inLegalOrder(messages, rules, endpoint);
}

/** Reasoning from before a `krill_native` was stored has no known author, and is sent as it always was. */
function withOwnReasoning(messages: ChatMessage[], endpoint: ModelEndpoint, omitAll = false): ChatMessage[] {
  const author = authorName(endpoint);
  const from = omitAll
    ? messages.length
    : messages.findLastIndex(({ krill_native }) => krill_native?.fresh && krill_native.model === author);
  return messages.map((message, index) => {
    const { role, content, tool_calls, krill_native } = message;
    if (role !== "assistant" || (index >= from && (krill_native?.model ?? author) === author)) return message;
    const calls = tool_calls?.map(({ id, type, function: { name, arguments: args } }) => ({
      id,
      type,
      function: { name, arguments: args },
    }));
    return { role, content, tool_calls: calls };
  });
}

/** Keeps the newest images. The model is told of each one that it cannot see. */
function withImages(messages: ChatMessage[], kept: number): ChatMessage[] {
  let excess = messages.flatMap(({ media = [] }) => media).length - kept;
  return messages.map((message) => {
    const dropped = Math.min(message.media?.length ?? 0, excess);
    if (dropped <= 0) return message;
    excess -= dropped;
    const note = `[${dropped === 1 ? "An image is" : `${dropped} images are`} not shown: the model's provider would not take it.]`;
    return { ...message, content: `${note}\n${message.content}`.trim(), media: message.media?.slice(dropped) };
  });
}

const SHORT_ID = /^[a-zA-Z0-9]{9}$/;

function idRule({ protocol, provider }: ModelEndpoint): RegExp {
  if (protocol !== "chat-completions" || provider === "anthropic") return /^[\w-]{1,64}$/;
  return provider === "openai" ? /^.{1,40}$/ : /./;
}

/** After a fallback, a history holds ids that another provider made up. */
function withLegalIds(messages: ChatMessage[], rule: RegExp): ChatMessage[] {
  const legal = (id: string): string => (rule.test(id) ? id : sha256(id).slice(0, 9));
  return messages.map((message) => {
    const { tool_call_id, tool_calls } = message;
    if (tool_call_id) return { ...message, tool_call_id: legal(tool_call_id) };
    return tool_calls
      ? { ...message, tool_calls: tool_calls.map((call) => ({ ...call, id: legal(call.id) })) }
      : message;
  });
}

function asText(message: ChatMessage): ChatMessage {
  const { role, content, tool_calls } = message;
  if (role === "tool") return { role: "user", content: `[Tool result]\n${content}` };
  if (!tool_calls) return message;
  const calls = tool_calls.map(({ function: call }) => `[Called the tool ${call.name} with ${call.arguments}]`);
  return { role, content: [content, ...calls].join("\n").trim() };
}

const NO_REPLY: ChatMessage = { role: "assistant", content: "(No reply yet.)" };
const NO_MESSAGE: ChatMessage = { role: "user", content: "(The conversation goes on.)" };

/** Puts a short message between two that may not follow each other. Joining them would change the earlier one. */
function inLegalOrder(messages: ChatMessage[], rules: HistoryRule[], { protocol }: ModelEndpoint): ChatMessage[] {
  const alternates = rules.includes("roles_alternate") || rules.includes("no_system_role");
  const opensWithUser = alternates || !["chat-completions", "openai-responses"].includes(protocol);
  return messages.flatMap((message, index) => {
    const previous = messages[index - 1]?.role ?? "system";
    if (message.role === "user") {
      const afterTool = previous === "tool" && (alternates || rules.includes("no_user_after_tool"));
      return afterTool || (previous === "user" && alternates) ? [NO_REPLY, message] : message;
    }
    const needsUser = previous === "system" ? opensWithUser : previous === "assistant" && alternates;
    return message.role === "assistant" && needsUser ? [NO_MESSAGE, message] : message;
  });
}
