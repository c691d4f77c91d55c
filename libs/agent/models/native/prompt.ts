import type { LanguageModelV3Message, LanguageModelV3Prompt, SharedV3ProviderOptions } from "@ai-sdk/provider";
import { type ChatMessage, parseJson, type ToolCall } from "#core/protocol";
import type { ModelRequest } from "../types.ts";

type AssistantPart = Extract<LanguageModelV3Message, { role: "assistant" }>["content"][number];

/** Marks for the end of what all sessions share, and for the end of the request. */
export interface CacheMarks {
  system: SharedV3ProviderOptions;
  last?: SharedV3ProviderOptions;
}

export function toPrompt({ messages, sharedChars }: ModelRequest, marks?: CacheMarks): LanguageModelV3Prompt {
  const toolNames = new Map(
    messages.flatMap(({ tool_calls = [] }) => tool_calls.map((call) => [call.id, call.function.name])),
  );
  const prompt: LanguageModelV3Prompt = [];
  for (const message of messages) {
    const { role, content, tool_call_id: toolCallId = "" } = message;
    const previous = prompt.at(-1);
    if (role === "system") {
      const cut = (marks && sharedChars) || content.length;
      prompt.push({ role, content: content.slice(0, cut), providerOptions: marks?.system });
      if (cut < content.length) prompt.push({ role, content: content.slice(cut) });
    } else if (role === "tool") {
      const output = { type: "text", value: content.trim() ? content : "(no output)" } as const;
      const result = { type: "tool-result", toolCallId, toolName: toolNames.get(toolCallId) ?? "", output } as const;
      // Gemini wants all the results of a batch in one message.
      if (previous?.role === "tool") previous.content.push(result);
      else prompt.push({ role, content: [result] });
    } else {
      prompt.push(role === "user" ? userMessage(message) : { role, content: assistantParts(message) });
    }
  }
  const last = prompt.at(-1);
  if (last && marks?.last) last.providerOptions = marks.last;
  return prompt;
}

function userMessage({ content, media = [] }: ChatMessage): LanguageModelV3Message {
  const images = media.map((url) => ({
    type: "file" as const,
    mediaType: url.slice("data:".length, url.indexOf(";")),
    data: url.slice(url.indexOf(",") + 1),
  }));
  // Blank text is refused.
  const text = content.trim() ? content : images.length > 0 ? "" : "(empty message)";
  return { role: "user", content: text ? [{ type: "text", text }, ...images] : images };
}

/** The model's own reply goes back in the order that it came in, as far as the hooks have left it whole. */
function assistantParts({ content, tool_calls = [], krill_native }: ChatMessage): AssistantPart[] {
  const stored = krill_native?.parts ?? [];
  const isWhole =
    stored.reduce((length, part) => length + (part.type === "text" ? part.length : 0), 0) === content.length;
  const calls = [...tool_calls];
  let text = content;
  const takeText = (length: number, providerOptions?: SharedV3ProviderOptions): AssistantPart[] => {
    const piece = text.slice(0, length);
    text = text.slice(length);
    return piece.trim() ? [{ type: "text", text: piece, providerOptions }] : [];
  };
  const parts = stored.flatMap((part): AssistantPart[] => {
    const data = part.data as SharedV3ProviderOptions | undefined;
    if (part.type === "reasoning") return [{ type: "reasoning", text: part.text, providerOptions: data }];
    if (part.type === "text") return takeText(isWhole ? part.length : content.length, data);
    return [...(isWhole ? [] : takeText(content.length)), ...calls.splice(0, 1).map((call) => callPart(call, data))];
  });
  return [...parts, ...takeText(content.length), ...calls.map((call) => callPart(call))];
}

function callPart({ id, function: call }: ToolCall, providerOptions?: SharedV3ProviderOptions): AssistantPart {
  return {
    type: "tool-call",
    toolCallId: id,
    toolName: call.name,
    input: parseJson(call.arguments) ?? {},
    providerOptions,
  };
}
