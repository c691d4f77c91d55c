// The CLIs take and give plain text, so tools are described in the prompt and calls are picked out of the answer.
import { z } from "zod";
import { type ChatMessage, parseJson, type ToolCall, type ToolDefinition } from "#core/protocol";
import { CallAssembler, CallFragment } from "./tool-calls.ts";
import type { ModelRequest } from "./types.ts";

const Calls = z.object({ tool_calls: z.array(CallFragment) });

/** The system messages, then the tools. */
export function instructions({ messages, tools }: ModelRequest): string {
  const system = messages.filter(({ role }) => role === "system").map(({ content }) => content);
  return [...system, ...(tools.length > 0 ? [describeTools(tools)] : [])].join("\n\n");
}

function describeTools(tools: ToolDefinition[]): string {
  return [
    "## Available Tools",
    'To use tools, answer with only this JSON object, in which "arguments" is a JSON object encoded as a string:',
    '{"tool_calls":[{"id":"call_1","type":"function","function":{"name":"tool_name","arguments":"{}"}}]}',
    ...tools.map(
      ({ function: tool }) => `### ${tool.name}\n${tool.description}\nParameters: ${JSON.stringify(tool.parameters)}`,
    ),
  ].join("\n\n");
}

export function transcript(messages: ChatMessage[], userLabel: string): string {
  const spoken = messages.filter(({ role }) => role !== "system");
  return spoken
    .map(({ role, content, tool_calls, tool_call_id }) => {
      if (role === "tool") return `[Tool Result for ${tool_call_id}]: ${content}`;
      if (role === "user") return spoken.length === 1 ? content : userLabel + content;
      // Without its calls the model could not tell what the results that follow are results of.
      const calls = tool_calls?.length ? JSON.stringify({ tool_calls }) : "";
      return `Assistant: ${[content, calls].filter(Boolean).join("\n")}`;
    })
    .join("\n");
}

/** Takes the first `{"tool_calls": …}` object out of `text`, along with a code fence around it. */
export function extractCalls(text: string): { content: string; tool_calls: ToolCall[] } {
  for (const { index: start } of text.matchAll(/\{\s*"tool_calls"\s*:/g)) {
    const end = endOfObject(text, start);
    const parsed = Calls.safeParse(parseJson(text.slice(start, end)));
    if (!parsed.success) continue;
    const calls = new CallAssembler();
    for (const call of parsed.data.tool_calls) calls.addWhole(call);
    const [before, after] = [text.slice(0, start), text.slice(end)];
    const fenced = /```(json)?\s*$/.test(before) && /^\s*```/.test(after);
    const content = fenced ? before.replace(/```(json)?\s*$/, "") + after.replace(/^\s*```/, "") : before + after;
    return { content: content.trim(), tool_calls: calls.finish() };
  }
  return { content: text.trim(), tool_calls: [] };
}

function endOfObject(text: string, start: number): number {
  let depth = 0;
  let quoted = false;
  for (let at = start; at < text.length; at++) {
    const char = text[at];
    if (char === "\\") at++;
    else if (char === '"') quoted = !quoted;
    else if (!quoted && char === "{") depth++;
    else if (!quoted && char === "}" && --depth === 0) return at + 1;
  }
  return text.length;
}
