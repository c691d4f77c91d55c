import { listAgents, listModelNames, resolveAgent } from "#core/config";
import { type CommandItem, describeChild, type Origin, type Session } from "#core/turn";
import { sessionModel } from "./model-choice.ts";
import type { RequestServices } from "./request.ts";
import { measureHistory } from "./summaries.ts";
import type { Services } from "./turn-services.ts";

const HELP = `Commands:
/stop - stop the running turn and drop what is queued
/clear - empty this chat's history
/context - how full the context window is
/btw <question> - ask on the side; nothing is stored
/use <skill> [message] - use a skill for this message or the next; /use off disarms
/switch model to <name> - change the model for this chat
/show model|channel|agents|mcp <server>
/list models|channels|agents|skills|mcp
/check channel <name>
/subagents - this chat's sub-agents
/reload - read the config again
/help - this list
/start - say hello`;

const bullets = (title: string, lines: string[]): string =>
  lines.length > 0 ? `${title}:\n${lines.map((line) => `- ${line}`).join("\n")}` : `${title}: none.`;

/** The answer to a command that changes nothing. */
export function report(
  services: Services<RequestServices>,
  session: Session,
  { command, origin }: CommandItem,
): string {
  const [topic = "", ...words] = command.args.split(/\s+/);
  switch (command.name) {
    case "start":
      return "Hello! I am an agent running on Krill. Send me a message, or /help for the commands.";
    case "context":
      return describeContext(services, session);
    case "subagents":
      return session.state.children.map(describeChild).join("\n\n") || "No sub-agents have run in this chat.";
    case "show":
    case "list":
    case "check":
      return describe(services, session, origin, `${command.name} ${topic.toLowerCase()}`, words.join(" "));
    default:
      return HELP;
  }
}

function describe(
  { workspaces, toolset }: Services<"workspaces" | "toolset">,
  session: Session,
  { context, route }: Origin,
  request: string,
  name: string,
): string {
  const { config } = session;
  const current = sessionModel({ workspaces }, session, route.agentId).primary;
  const anyChannel =
    "Krill has no channels of its own: any integration that publishes on krill.inbound.<channel> is one.";
  switch (request) {
    case "show model":
      return `Current model: ${current || "none"}`;
    case "list models":
      return bullets(
        "Models",
        listModelNames(config).map((model) => (model === current ? `${model} (current)` : model)),
      );
    case "show channel":
      return `Current channel: ${context.channel}`;
    case "list channels":
      return `This chat is in channel ${context.channel}. ${anyChannel}`;
    case "check channel":
      if (!name) return "Usage: /check channel <name>";
      return name.toLowerCase() === context.channel
        ? `Channel ${context.channel} is working: this message came through it.`
        : `Channel ${name} cannot be checked from here. ${anyChannel}`;
    case "show agents":
    case "list agents":
      return bullets(
        "Agents",
        listAgents(config).map(({ id }) => (id === route.agentId ? `${id} (current)` : id)),
      );
    case "list skills":
      return bullets(
        "Skills",
        workspaces.skills(resolveAgent(config, route.agentId)).map((skill) => `${skill.name}: ${skill.description}`),
      );
    case "list mcp":
      return bullets(
        "MCP servers",
        toolset.mcpServers.map((server) => `${server.name}: ${server.status}, ${server.tools.length} tools`),
      );
    case "show mcp": {
      const server = toolset.mcpServers.find((candidate) => candidate.name.toLowerCase() === name.toLowerCase());
      if (!server) return `There is no MCP server "${name}". /list mcp shows them.`;
      return bullets(
        `${server.name} is ${server.status}${server.error ? ` (${server.error})` : ""}. Tools`,
        server.tools,
      );
    }
    default:
      return `Usage: ${HELP.split("\n").find((line) => line.startsWith(`/${request.split(" ")[0]} `))}`;
  }
}

function describeContext(services: Services<RequestServices>, session: Session): string {
  const { summarize_message_threshold, summarize_token_percent } = session.config.agents.defaults;
  const { messages, historyTokens, historyBudget, window, output } = measureHistory(services, session);
  return [
    `Messages: ${messages}`,
    `History: about ${historyTokens} of ${historyBudget} tokens (${Math.round((100 * historyTokens) / historyBudget)} %)`,
    `Context window: ${window} tokens, ${output} of them kept for the answer`,
    `Summarises above ${summarize_message_threshold} messages or ${Math.floor((historyBudget * summarize_token_percent) / 100)} tokens`,
    `Summary: ${session.state.summary ? `${session.state.summary.length} characters` : "none"}`,
  ].join("\n");
}
