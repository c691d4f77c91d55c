// Takes a model through what a turn would: the real prompt and tools, a tool round, and a steering message.
import { randomUUID } from "node:crypto";
import type { Provider } from "#agent/models";
import type { Agent, Config, ModelEndpoint } from "#core/config";
import { renderStamp, sanitize, type Workspaces } from "#core/context";
import { addUsage, type ChatMessage, NO_USAGE, type ToolDefinition, type Usage } from "#core/protocol";

export interface ModelCheck {
  config: Config;
  provider: Provider;
  workspaces: Workspaces;
  agent: Agent;
  tools: ToolDefinition[];
  signal: AbortSignal;
}

export interface TestTurnResult {
  usage: Usage;
  /** False if it was offered tools and called none. */
  callsTools: boolean;
  answered: boolean;
}

/** No tool runs: whatever the model calls gets a made-up result. */
export async function runTestTurn(
  endpoint: ModelEndpoint,
  { config, provider, workspaces, agent, tools, signal }: ModelCheck,
): Promise<TestTurnResult> {
  const now = new Date();
  const user = (text: string): ChatMessage => ({ role: "user", content: `${text}\n${renderStamp(now, {})}` });
  const limits = provider.limits(endpoint);
  const system = workspaces.systemPrompt({ agent, now, limits, summary: "", activeSkills: [], spawnable: [] });
  const tool = (tools.find(({ function: { name } }) => name === "list_dir") ?? tools[0])?.function.name;
  const history = [
    user(tool ? `This is a connection test. Call the tool ${tool} once, on "." if it takes a path.` : "Say OK."),
  ];
  const cacheKey = randomUUID();
  let usage = NO_USAGE;

  const ask = async (): Promise<ChatMessage> => {
    const messages = [...(system ? [{ role: "system" as const, content: system }] : []), ...sanitize(history)];
    const { reply, native } = await provider.complete(
      { messages, tools, temperature: config.agents.defaults.temperature, cacheKey },
      { models: [endpoint], maxRetries: 0, backoffSec: 0, workspace: agent.workspace, signal },
    );
    usage = addUsage(usage, reply.usage ?? NO_USAGE);
    const { content, tool_calls, reasoning_content, reasoning_details } = reply;
    return { role: "assistant", content, tool_calls, reasoning_content, reasoning_details, krill_native: native };
  };

  const first = await ask();
  const callsTools = !tool || Boolean(first.tool_calls?.length);
  const madeUp = [{ id: "call_1", type: "function", function: { name: tool ?? "", arguments: "{}" } }];
  const call: ChatMessage = callsTools ? first : { role: "assistant", content: "", tool_calls: madeUp };
  const results = (call.tool_calls ?? []).map(
    ({ id }): ChatMessage => ({ role: "tool", content: "FILE: notes.txt", tool_call_id: id }),
  );
  history.push(call, ...results, user("That is enough. Call no more tools, and say OK."));
  const last = await ask();
  return { usage, callsTools, answered: last.content.trim() !== "" || Boolean(last.tool_calls?.length) };
}
