import { isObject, parseJson, type ToolDefinition } from "#core/protocol";
import type { CallFragment } from "../tool-calls.ts";
import { endsInCode } from "./markup.ts";

/** A call is a tag and then something that starts like one. The stop token may have taken the last closing tag. */
const BLOCK =
  /<tool_call>\s*((?:\{|<function=|[\w.-]+\s*<arg_key>)[\s\S]*?)(?:<\/tool_call>|$)|(<function=[\w.-]+>\s*(?:\{|<parameter=|(?=<\/function>))[\s\S]*?(?:<\/function>|$))(?:\s*<\/tool_call>)?/g;
const PARAMETER =
  /<parameter=([^>]+)>\n?([\s\S]*?)\n?<\/parameter>|<arg_key>(.*?)<\/arg_key>\s*<arg_value>([\s\S]*?)<\/arg_value>/g;

/** Takes the calls out of text, in the forms of Hermes, Qwen, Llama and GLM. An example in code stays text. */
export function readWrittenCalls(text: string, tools: ToolDefinition[]): { rest: string; calls: CallFragment[] } {
  const calls: CallFragment[] = [];
  let rest = "";
  let from = 0;
  for (const { 0: block, 1: wrapped, 2: bare = "", index } of text.matchAll(BLOCK)) {
    rest += text.slice(from, index);
    from = index + block.length;
    if (endsInCode(rest)) rest += block;
    else calls.push({ function: readCall((wrapped ?? bare).trim(), tools) });
  }
  return { rest: rest + text.slice(from), calls };
}

/** What cannot be read whole keeps its raw text as arguments, so the call fails as any broken one does. */
function readCall(text: string, tools: ToolDefinition[]): { name: string; arguments: unknown } {
  if (text.startsWith("{")) {
    const json = parseJson(text);
    if (isObject(json)) return { name: String(json.name ?? ""), arguments: json.arguments ?? json.parameters ?? {} };
    return { name: /"name"\s*:\s*"([^"]*)"/.exec(text)?.[1] ?? "", arguments: text };
  }
  const [head = "", name = ""] = /^(?:<function=)?([\w.-]*)>?/.exec(text) ?? [];
  const body = text
    .slice(head.length)
    .replace(/<\/function>$/, "")
    .trim();
  const isCut = text.startsWith("<function=") && !text.endsWith("</function>");
  if (body.startsWith("{")) return { name, arguments: body };
  if (isCut || body.replace(PARAMETER, "").trim()) return { name, arguments: text };

  const properties = Object(tools.find((tool) => tool.function.name === name)?.function.parameters.properties);
  const entries = [...body.matchAll(PARAMETER)].map((match) => {
    const [key = "", value = ""] = match.slice(1).filter((group) => group !== undefined);
    return [key, properties[key]?.type === "string" ? value : (parseJson(value) ?? value)];
  });
  return { name, arguments: Object.fromEntries(entries) };
}
