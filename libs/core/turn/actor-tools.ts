import { type Agent, type Config, listAgents, normalizeAgentId } from "#core/config";
import type { ToolDefinition } from "#core/protocol";

/**
 * Tools whose only effect is on actors and the outbox. The loop runs them itself, in the commit that records their
 * result, so they happen exactly once.
 */
export type ActorToolName = "message" | "spawn" | "subagent" | "delegate" | "spawn_status";

export type ActorTool = ToolDefinition["function"] & { name: ActorToolName };

function tool(
  name: ActorToolName,
  description: string,
  fields: Record<string, string | object>,
  required: string[],
): ActorTool {
  const entries = Object.entries(fields).map(([key, field]) => [
    key,
    typeof field === "string" ? { type: "string", description: field } : field,
  ]);
  return { name, description, parameters: { type: "object", properties: Object.fromEntries(entries), required } };
}

const ADDRESS = {
  content: "The text to send.",
  channel: "Default: the current channel.",
  chat_id: "Default: the current chat.",
  reply_to_message_id: "The message that this one replies to.",
};
const FILES = {
  type: "array",
  description: "Files from the workspace to attach.",
  items: {
    type: "object",
    properties: { path: { type: "string" }, type: { type: "string" }, filename: { type: "string" } },
    required: ["path"],
  },
};
const TASK = {
  task: "Everything the sub-agent needs to know; it cannot see this chat.",
  label: "A short name for the task.",
};
const SEND = "Send a message to a chat now, without ending your turn.";

const MESSAGE = tool("message", SEND, ADDRESS, ["content"]);
const MESSAGE_WITH_MEDIA = tool("message", SEND, { ...ADDRESS, media: FILES }, []);
const SPAWN = tool(
  "spawn",
  "Start a sub-agent in the background and go on. Its result arrives later.",
  { ...TASK, agent_id: "Run it as this agent." },
  ["task"],
);
const SUBAGENT = tool("subagent", "Give a task to a sub-agent and wait for its result.", TASK, ["task"]);
const DELEGATE = tool(
  "delegate",
  "Give a task to another agent and wait for its answer.",
  { agent_id: "The agent's id.", task: TASK.task },
  ["agent_id", "task"],
);
const SPAWN_STATUS = tool(
  "spawn_status",
  "Report on this chat's background tasks.",
  { task_id: "One task, such as subagent-1." },
  [],
);

export function actorTools(config: Config): ActorTool[] {
  const { message, spawn, subagent, spawn_status } = config.tools;
  return [
    ...(message.enabled ? [message.media_enabled ? MESSAGE_WITH_MEDIA : MESSAGE] : []),
    ...(spawn.enabled && subagent.enabled ? [SPAWN, SUBAGENT] : []),
    ...(listAgents(config).length > 1 ? [DELEGATE] : []),
    ...(spawn_status.enabled && subagent.enabled ? [SPAWN_STATUS] : []),
  ];
}

export function maySpawn(agent: Agent, target: string): boolean {
  return agent.allowAgents.includes("*") || agent.allowAgents.includes(normalizeAgentId(target));
}

/** Whether a channel may reach the chats, sessions and media of others. */
export function isTrusted(config: Config, channel: string): boolean {
  return config.krill.trusted_channels.some((trusted) => trusted === "*" || trusted.toLowerCase() === channel);
}
