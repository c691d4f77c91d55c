import { type Config, DIMENSIONS, type DispatchRule, defaultAgentId, normalizeId } from "#core/config";
import {
  accountOf,
  hashedKey,
  holderOf,
  type InboundContext,
  isDirect,
  type Route,
  type SessionScope,
} from "#core/protocol";
import { isExplicitKey, knownAgent, privateKey, signature } from "./keys.ts";

type Dimension = (typeof DIMENSIONS)[number];

/** A message's origin in the normal form that rules and keys compare. An absent dimension is "". */
type RouteFields = Record<Dimension | "channel" | "account", string> & { mentioned: boolean };

/** Picks the agent and the session of a message. */
export function route(config: Config, context: InboundContext, sessionKey = ""): Route {
  const fields = routeFieldsOf(context, config.session.identity_links);
  const rule = config.agents.dispatch.rules.find(({ when }) => matches(when, fields));
  const agentId = knownAgent(config, rule?.agent ?? "");
  const named = rule?.session_dimensions.length ? rule.session_dimensions : config.session.dimensions;
  const dimensions = [...new Set(named.map(norm))].filter(isDimension);
  const scope = scopeOf(agentId, fields, dimensions, norm(context.topic_id));

  const given = sessionKey.trim();
  const key = isExplicitKey(given) ? given : hashedKey(signature(scope));
  const aliases = new Set([...legacyKeys(scope, context, fields.sender), given]);
  return {
    agentId,
    sessionKey: key,
    matchedBy: rule ? ["dispatch.rule", norm(rule.name)].filter(Boolean).join(":") : "default",
    dimensions,
    scope,
    aliases: [...aliases].filter((alias) => alias && alias !== key),
  };
}

/**
 * The route under `public`. Ids keep their case, and a direct chat is its sender's own, whatever the dimensions say.
 * It has no aliases, since those are guessable and would bring in history.
 */
export function privateRoute(config: Config, context: InboundContext): Route {
  const routed = route(config, context);
  const { chat_type, chat_id, space_type, space_id, topic_id, sender_id } = context;
  const exact: Record<string, string> = {
    space: `${space_type || "space"}:${space_id}`,
    chat: `${chat_type || "direct"}:${chat_id}`,
    topic: `topic:${topic_id}`,
    sender: sender_id ?? "",
  };
  const named = routed.scope.dimensions;
  const dimensions = [...named, ...(isDirect(context) || named.includes("chat") ? [] : ["chat"])];
  const values = Object.fromEntries(dimensions.map((dimension) => [dimension, exact[dimension] ?? ""]));
  if (routed.scope.channel === "telegram" && topic_id && values.chat) values.topic = `topic:${topic_id}`;
  if (isDirect(context)) values.person = holderOf(context);
  const scope = { ...routed.scope, account: accountOf(context), dimensions: Object.keys(values), values };
  const sessionKey = privateKey(context, JSON.stringify([scope.agent_id, values]));
  return { ...routed, scope, sessionKey, aliases: [] };
}

/** The default agent's main session, where system messages run. */
export function mainRoute(config: Config): Route {
  const agentId = defaultAgentId(config);
  const alias = `agent:${agentId}:main`;
  return {
    agentId,
    sessionKey: hashedKey(alias),
    matchedBy: "default",
    dimensions: [],
    scope: { version: 1, agent_id: agentId, channel: "system", account: "default", dimensions: [], values: {} },
    aliases: [alias],
  };
}

function norm(text = ""): string {
  return text.trim().toLowerCase();
}

function isDimension(name: string): name is Dimension {
  return DIMENSIONS.some((dimension) => dimension === name);
}

function routeFieldsOf(context: InboundContext, links: Record<string, string[]>): RouteFields {
  const typed = (type: string, id?: string): string => norm(id) && `${type}:${norm(id)}`;
  const channel = norm(context.channel);
  return {
    channel,
    account: normalizeId(context.account ?? "", "default"),
    space: typed(norm(context.space_type) || "space", context.space_id),
    chat: typed(norm(context.chat_type) || "direct", context.chat_id),
    topic: typed("topic", context.topic_id),
    sender: linkedSender(norm(context.sender_id), channel, links),
    mentioned: context.mentioned ?? false,
  };
}

function linkedSender(sender: string, channel: string, links: Record<string, string[]>): string {
  if (!sender) return "";
  const candidates = [sender, `${channel}:${sender}`, /^[^:]+:(.+)$/s.exec(sender)?.[1]];
  const link = Object.entries(links).find(
    ([name, ids]) => norm(name) && ids.some((id) => candidates.includes(norm(id))),
  );
  return link ? norm(link[0]) : sender;
}

function matches(when: DispatchRule["when"], fields: RouteFields): boolean {
  const selectors = (["channel", ...DIMENSIONS] as const).filter((name) => norm(when[name]));
  if (selectors.length === 0 && !norm(when.account) && when.mentioned === undefined) return false;
  return (
    selectors.every((name) => norm(when[name]) === fields[name]) &&
    normalizeId(when.account ?? "", "default") === fields.account &&
    (when.mentioned ?? fields.mentioned) === fields.mentioned
  );
}

function scopeOf(agentId: string, fields: RouteFields, policy: Dimension[], topicId: string): SessionScope {
  const dimensions = policy.filter((dimension) => fields[dimension]);
  const values = Object.fromEntries(dimensions.map((dimension) => [dimension, fields[dimension]]));
  // The topics of a Telegram forum share one chat id, yet are separate conversations.
  if (fields.channel === "telegram" && topicId && values.chat && !values.topic) values.chat += `/${topicId}`;
  const channel = fields.channel || "unknown";
  return { version: 1, agent_id: agentId, channel, account: fields.account, dimensions, values };
}

/** The keys under which older PicoClaw builds may have stored this conversation. */
function legacyKeys({ agent_id, channel, account }: SessionScope, context: InboundContext, linked: string): string[] {
  const agent = `agent:${agent_id}`;
  const [chatType, chat, topic] = [norm(context.chat_type), norm(context.chat_id), norm(context.topic_id)];
  const keys = [`${agent}:main`];
  if (chatType === "direct") {
    for (const peer of [norm(context.sender_id), linked, chat].filter(Boolean)) {
      keys.push(
        ...[agent, `${agent}:${channel}`, `${agent}:${channel}:${account}`].map((at) => `${at}:direct:${peer}`),
      );
    }
  } else if (chat) keys.push(`${agent}:${channel}:${chatType || "unknown"}:${chat}${topic && `/${topic}`}`);
  return keys;
}
