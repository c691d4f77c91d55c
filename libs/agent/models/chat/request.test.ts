import { expect, it } from "vitest";
import { strictProblem } from "../../../../test/support/scripted-model.ts";
import { fitToModel } from "../fit-to-model.ts";
import { NO_LESSONS } from "../lessons.ts";
import { buildRequest } from "./request.ts";

function build(request = {}, entry = {}, refusedFields = []) {
  const endpoint = {
    model: "m",
    provider: "vllm",
    protocol: "chat-completions",
    apiBase: "http://localhost/v1",
    maxTokensField: "max_tokens",
    ...entry,
  };
  const asked = { messages: [], tools: [], maxTokens: 9, temperature: 0, ...request };
  const attempt = fitToModel(endpoint as any, asked, { ...NO_LESSONS, refusedFields }, {});
  return JSON.parse(JSON.stringify(buildRequest(attempt as any)));
}

const extra_content = { google: { thought_signature: "sig" } };
const call = { id: "exec:2", type: "function", function: { name: "a", arguments: "{}" }, extra_content };
const round = [
  { role: "assistant", content: "", reasoning_content: "Hm", tool_calls: [{ ...call, name: "a" }], model_name: "m" },
  { role: "tool", content: "ok", tool_call_id: "exec:2", created_at: "now" },
];

it("echoes reasoning and signatures, and nothing else that was stored", () => {
  expect(build({ messages: round })).toEqual({
    model: "m",
    max_tokens: 9,
    temperature: 0,
    stream: true,
    stream_options: { include_usage: true },
    messages: [
      { role: "assistant", content: null, reasoning_content: "Hm", tool_calls: [call] },
      { role: "tool", content: "ok", tool_call_id: "exec:2" },
    ],
  });
});

it("leaves reasoning out for a model that has refused it", () => {
  expect(JSON.stringify(build({ messages: round }, {}, ["reasoning_content", "extra_content"]))).not.toMatch(/Hm|sig/);
});

it("rewrites ids that a provider would refuse, keeping each result with its call", () => {
  const { messages } = build({ messages: round }, { provider: "mistral" });
  expect(messages[1].tool_call_id).toMatch(/^[a-z0-9]{9}$/);
  expect(strictProblem(messages)).toBeUndefined();
});

it("sends images as parts", () => {
  const url = "data:image/png;base64,AA==";
  const { messages } = build({
    messages: [{ role: "user", content: "See", media: [url] }],
  });
  expect(messages[0].content).toEqual([
    { type: "text", text: "See" },
    { type: "image_url", image_url: { url } },
  ]);
});

it("sends a cache key only where one is wanted", () => {
  const request = { cacheKey: "k" };
  expect(build(request, { apiBase: "https://api.openai.com/v1" }).prompt_cache_key).toBe("k");
  expect(build(request, { provider: "mistral" }).prompt_cache_key).toBe("k");
  expect(build(request)).not.toHaveProperty("prompt_cache_key");
});

it("marks what to cache for Claude behind OpenRouter", () => {
  const request = { cacheKey: "k", sharedChars: 3, messages: [{ role: "system", content: "AllOwn" }] };
  const cache_control = { type: "ephemeral" };
  expect(build(request, { provider: "openrouter", model: "anthropic/claude-sonnet-4.5" })).toMatchObject({
    cache_control,
    messages: [{ content: [{ text: "All", cache_control }, { text: "Own" }] }],
  });
});

it.each([
  ["openai", "high", { reasoning_effort: "high" }],
  ["openrouter", "off", { reasoning: { effort: "none" } }],
  ["deepseek", "off", { thinking: { type: "disabled" } }],
  ["deepseek", "xhigh", { thinking: { type: "enabled" }, reasoning_effort: "max" }],
  ["qwen-intl", "low", { enable_thinking: true }],
])("tells %s to think %s in its own words", (provider, thinkingLevel, fields) => {
  expect(build({}, { provider, thinkingLevel })).toMatchObject(fields);
});

it("lets extra_body have the last word", () => {
  expect(build({}, { extraBody: { temperature: 1, top_k: 4 } })).toMatchObject({ temperature: 1, top_k: 4 });
});
