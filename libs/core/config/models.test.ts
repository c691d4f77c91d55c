import { describe, expect, it } from "vitest";
import {
  compilePattern,
  hasModel,
  listAgents,
  normalizeAgentId,
  parseSettings,
  resolveAgent,
  resolveModels,
} from "./index.ts";

const configOf = (raw, env = {}) => parseSettings(raw, { home: "/home/krill", env }).config;
const entry = (model_name, fields = {}) => ({
  model_name,
  model: `openai/${model_name}-id`,
  api_key: "key",
  ...fields,
});
const chain = (config, primary, ...fallbacks) => resolveModels(config, { primary, fallbacks });
const defaultChain = (config) => resolveModels(config, resolveAgent(config, "main").model);

describe("resolveModels", () => {
  it.each([
    [
      { model: "groq/meta/llama" },
      { provider: "groq", model: "meta/llama", apiBase: "https://api.groq.com/openai/v1" },
    ],
    [
      { model: "meta/llama", api_base: "http://h/v1/" },
      { provider: "openai", model: "meta/llama", apiBase: "http://h/v1" },
    ],
    [
      { model: "openai/x", provider: "OpenRouter" },
      { provider: "openrouter", model: "openai/x" },
    ],
    [
      { model: "ollama/q", api_key: "" },
      { apiBase: "http://localhost:11434/v1", apiKey: undefined },
    ],
    [
      { model: "claudecli/sonnet", api_key: "" },
      { protocol: "claude-cli", model: "sonnet" },
    ],
    [{ model: "glm/glm-4" }, { provider: "zhipu", maxTokensField: "max_completion_tokens" }],
    [
      { user_agent: "ua", extra_body: { stop: null } },
      { headers: { "User-Agent": "ua" }, extraBody: { stop: null } },
    ],
  ])("reads %j", (fields, endpoint) => {
    expect(chain(configOf({ model_list: [entry("m", fields)] }), "m")).toMatchObject([endpoint]);
  });

  it("finds an entry by its id, with or without the provider", () => {
    const config = configOf({ model_list: [entry("m")] });
    expect(["openai/m-id", "gpt/m-id", "m-id"].map((reference) => chain(config, reference)[0]?.name)).toEqual([
      "m",
      "m",
      "m",
    ]);
  });

  it("orders extra keys, the entry's fallbacks and the agent's, once each, and leaves out the unusable", () => {
    const config = configOf({
      model_list: [
        entry("a", { api_keys: ["two"], fallbacks: ["b"] }),
        entry("b", { fallbacks: ["a"] }),
        entry("c"),
        entry("d", { api_key: "" }),
      ],
    });
    expect(chain(config, "a", "d", "gone", "c", "b").map(({ id }) => id)).toEqual(["a:0", "a__key_1:0", "b:0", "c:0"]);
  });

  it("lets entries that share a name take turns", () => {
    const config = configOf({ model_list: [entry("m"), entry("m")] });
    expect([1, 2, 3].map(() => chain(config, "m")[0]?.id)).toEqual(["m:0", "m:1", "m:0"]);
  });

  it.each([
    [{ api_key: "" }, "model_not_configured", /no API key/],
    [{ model: "open ai/x" }, "model_not_configured", /without spaces/],
    [{ api_base: "localhost:8000" }, "model_not_configured", /http:\/\//],
    [{ model: "copilot/x" }, "model_not_served", /github-copilot/],
    [{ model: "azure/x" }, "model_not_configured", /openai\.azure\.com/],
    [{ model: "bedrock/x" }, "model_not_configured", /AWS_REGION/],
    [{ auth_method: "oauth", api_key: "" }, "model_not_served", /stored login/],
  ])("loads %j, and explains when it is chosen", (fields, code, message) => {
    const config = configOf({ model_list: [entry("m", fields), entry("other")] });
    expect(() => chain(config, "m")).toThrow(
      expect.objectContaining({ code, message: expect.stringMatching(message) }),
    );
  });

  it("lists the names when a reference matches none", () => {
    expect(() => chain(configOf({ model_list: [entry("a"), entry("b")] }), "c")).toThrow(
      /"c" is not in model_list.*a, b/,
    );
  });
});

it.each([
  ["openai/gpt-5", "", "openai-responses https://api.openai.com/v1 gpt-5"],
  ["openai/gpt-5", "https://eu.api.openai.com/v1/", "openai-responses https://eu.api.openai.com/v1 gpt-5"],
  ["openai/gpt-5", "https://gateway.example/v1", "chat-completions https://gateway.example/v1 gpt-5"],
  ["openai/gpt-4o-search-preview", "", "chat-completions https://api.openai.com/v1 gpt-4o-search-preview"],
  ["anthropic/claude-sonnet-4.6", "", "anthropic-messages https://api.anthropic.com/v1 claude-sonnet-4-6"],
  [
    "anthropic/claude-sonnet-4.6",
    "https://gateway.example/v1",
    "chat-completions https://gateway.example/v1 claude-sonnet-4.6",
  ],
  ["anthropic-messages/m", "https://gateway.example/a", "anthropic-messages https://gateway.example/a/v1 m"],
  ["azure/mine", "https://r.openai.azure.com", "openai-responses https://r.openai.azure.com/openai/v1 mine"],
  ["azure/mine", "https://r.openai.azure.com/openai/v1/", "openai-responses https://r.openai.azure.com/openai/v1 mine"],
  ["gemini/m", "", "gemini https://generativelanguage.googleapis.com/v1beta m"],
  ["bedrock/m:0", "eu-west-1", "bedrock https://bedrock-runtime.eu-west-1.amazonaws.com m:0"],
])("reaches %s at %j as %s", (model, api_base, expected) => {
  const [endpoint] = chain(configOf({ model_list: [entry("m", { model, api_base })] }), "m");
  expect(`${endpoint.protocol} ${endpoint.apiBase} ${endpoint.model}`).toBe(expected);
});

describe("without a config file", () => {
  const keys = { OPENAI_API_KEY: "o", ANTHROPIC_API_KEY: "a", GEMINI_API_KEY: "g" };

  it.each([
    ["gpt-5", "openai-responses", "o"],
    ["claude-sonnet-4-5", "anthropic-messages", "a"],
    ["anthropic/claude-sonnet-4-5", "anthropic-messages", "a"],
    ["gemini-2.5-flash", "gemini", "g"],
  ])("serves %s with its maker's key", (KRILL_MODEL, protocol, apiKey) => {
    expect(defaultChain(configOf({}, { ...keys, KRILL_MODEL }))).toMatchObject([{ protocol, apiKey }]);
  });

  it("speaks chat completions to a gateway, whatever the model", () => {
    const env = { ...keys, KRILL_MODEL: "claude-sonnet-4-5", OPENAI_BASE_URL: "http://gateway/v1" };
    expect(defaultChain(configOf({}, env))).toMatchObject([{ protocol: "chat-completions", apiKey: "o" }]);
  });

  it("chooses no model for a key that may be another program's", () => {
    expect(configOf({}, { ANTHROPIC_API_KEY: "a" }).model_list).toEqual([]);
  });

  it("has a model as soon as one variable is set", () => {
    expect(hasModel(configOf({}))).toBe(false);
    expect(defaultChain(configOf({}, { OPENAI_API_KEY: "key" }))).toMatchObject([
      { apiKey: "key", apiBase: "https://api.openai.com/v1" },
    ]);
    expect(defaultChain(configOf({}, { KRILL_MODEL: "ollama/q" }))).toMatchObject([{ provider: "ollama", model: "q" }]);
  });

  it("sends a gateway the model id as it is written", () => {
    const config = configOf(
      {},
      { OPENAI_BASE_URL: "http://gateway/v1", OPENAI_API_KEY: "key", KRILL_MODEL: "anthropic/x" },
    );
    expect(defaultChain(config)).toMatchObject([{ apiBase: "http://gateway/v1", model: "anthropic/x", apiKey: "key" }]);
  });

  it("never lends OPENAI_API_KEY to another address", () => {
    const model_list = [entry("own", { api_key: "" }), entry("other", { api_key: "", api_base: "http://other/v1" })];
    const config = configOf({ model_list }, { OPENAI_API_KEY: "key", KRILL_MODEL: "own" });
    expect(chain(config, "own", "other").map(({ apiKey }) => apiKey)).toEqual(["key", undefined]);
  });
});

describe("agents", () => {
  it("inherit what they do not set", () => {
    const list = [{ id: "Ops", default: true, model: "a", subagents: { allow_agents: ["*", "Help"] } }, { id: "help" }];
    expect(
      listAgents(configOf({ agents: { defaults: { model_name: "d", model_fallbacks: ["f"] }, list } })),
    ).toMatchObject([
      {
        id: "ops",
        workspace: "/home/krill/workspace",
        model: { primary: "a", fallbacks: ["f"] },
        allowAgents: ["*", "help"],
      },
      { id: "help", workspace: "/home/krill/workspace-help", model: { primary: "d" } },
    ]);
  });

  it("have ids that are safe in a path", () => {
    expect(["", " Bot #1! ", "../..", "a-", "x".repeat(70)].map(normalizeAgentId)).toEqual([
      "main",
      "bot-1",
      "main",
      "a-",
      "x".repeat(64),
    ]);
  });
});

it("matches RE2 patterns anywhere in the text, with inline flags", () => {
  expect(["git PUSH now", "git pull"].map(compilePattern("(?i)\\bpush\\b").test)).toEqual([true, false]);
});
