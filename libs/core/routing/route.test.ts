import { describe, expect, it } from "vitest";
import { parseSettings } from "#core/config";
import { sessionToken, sha256 } from "#core/protocol";
import { agentOfKey, chooseLightModel, mainRoute, route } from "./index.ts";
import vectors from "./key-vectors.json" with { type: "json" };
import { signature } from "./keys.ts";
import { complexity } from "./light-model.ts";

const configOf = (raw) => parseSettings(raw, { home: "/home/krill" }).config;

describe("route", () => {
  it.each(vectors)("agrees with PicoClaw: $name", ({ config, inbound: { session_key, ...context }, ...expected }) => {
    const { agentId, sessionKey, scope, aliases } = route(configOf(config), context, session_key);
    expect({
      agent_id: agentId,
      session_key: sessionKey,
      signature: signature(scope),
      aliases,
      name: expected.name,
    }).toEqual(expected);
  });

  it("says which rule matched", () => {
    const rules = [
      { name: " VIP ", agent: "a", when: { sender: "ann" } },
      { agent: "b", when: { chat: "group:1", mentioned: false } },
    ];
    const config = configOf({ agents: { dispatch: { rules } }, session: { identity_links: { Ann: [7] } } });
    const match = (fields) => {
      const { agentId, matchedBy } = route(config, {
        channel: "telegram",
        chat_type: "group",
        chat_id: "1",
        ...fields,
      });
      return `${agentId} ${matchedBy}`;
    };
    expect(match({ sender_id: "tg:7" })).toBe("a dispatch.rule:vip");
    expect(match({ topic_id: "9" })).toBe("b dispatch.rule");
    expect(match({ mentioned: true })).toBe("main default");
  });

  it("lets dm_scope count when dimensions is null, but not when it is absent", () => {
    const dimensions = (session) => route(configOf({ session }), { channel: "c", chat_id: "1" }).dimensions;
    expect(dimensions({ dm_scope: "per-peer", dimensions: null })).toEqual(["sender"]);
    expect(dimensions({ dm_scope: "per-peer" })).toEqual(["chat"]);
  });
});

describe("keys", () => {
  const config = configOf({ agents: { list: [{ id: "ops" }, { id: "help" }] } });

  it("puts system messages in the default agent's main session", () => {
    expect(mainRoute(config)).toMatchObject({ agentId: "ops", sessionKey: `sk_v1_${sha256("agent:ops:main")}` });
  });

  it("reads the agent from a legacy key, if there is such an agent", () => {
    expect(["agent:Help:x", "agent:gone:x", "agent:help", "sk_v1_x"].map((key) => agentOfKey(config, key))).toEqual([
      "help",
      "ops",
      "ops",
      "ops",
    ]);
  });

  it("gives every key a token that a subject can hold", () => {
    const token = sessionToken("agent:a b.>");
    expect(token).toMatch(/^sk_v1_[0-9a-f]{64}$/);
    expect(sessionToken(token)).toBe(token);
  });
});

describe("light model", () => {
  const message = (fields) => ({ content: "hi", mediaCount: 0, history: [], ...fields });
  const calling = { role: "assistant", content: "", tool_calls: [{}, {}, {}, {}] };

  it.each([
    [0, {}],
    [0.15, { content: "x".repeat(200) }],
    [0.35, { content: "x".repeat(5000) }],
    [0.4, { content: "```a```" }],
    [0.35, { history: Array(11).fill(calling) }],
    [1, { mediaCount: 1 }],
    [1, { content: "see cat.PNG" }],
  ])("scores %d (%#)", (score, fields) => {
    expect(complexity(message(fields))).toBe(score);
  });

  it("is chosen below the threshold, and only when routing is on", () => {
    const config = (enabled) => configOf({ agents: { defaults: { routing: { enabled, light_model: "mini" } } } });
    expect(chooseLightModel(config(true), message({}))).toBe("mini");
    expect(chooseLightModel(config(true), message({ content: "x".repeat(700) }))).toBeUndefined();
    expect(chooseLightModel(config(false), message({}))).toBeUndefined();
  });
});
