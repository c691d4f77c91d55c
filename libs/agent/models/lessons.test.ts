import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { describe, expect, it, onTestFinished } from "vitest";
import { scriptedProvider as setUp } from "../../../test/support/provider.ts";
import { fails, says, thinks } from "../../../test/support/scripted-model.ts";

const user = (content, media?) => ({ role: "user" as const, content, media });
const tools = [
  {
    type: "function" as const,
    function: {
      name: "look",
      description: "Looks.",
      parameters: { type: "object", properties: { at: { type: "string" } } },
    },
  },
];
const round = [
  user("Look."),
  {
    role: "assistant" as const,
    content: "",
    tool_calls: [{ id: "call_abc123456789", type: "function", function: { name: "look", arguments: "{}" } }],
  },
  { role: "tool" as const, content: "A tree.", tool_call_id: "call_abc123456789" },
];
const image = (n) => `data:image/png;base64,${btoa(`image ${n}`)}`;
const roles = (request) => request.messages.map(({ role }) => role).join(" ");

describe("settings that nobody chose", () => {
  it("are not sent", async () => {
    const { ask, server } = await setUp([says("Hi")]);
    await ask();
    expect(Object.keys(server.requests[0].native).sort()).toEqual(["messages", "model", "stream", "stream_options"]);
  });

  it.each([
    [{ model: "gpt-4o-mini" }, { window: 128_000, output: 16_384 }],
    [
      { model: "gpt-4o-mini", usualMaxTokens: 32_768 },
      { window: 128_000, output: 16_384 },
    ],
    [
      { model: "gpt-4o-mini", maxTokens: 20_000, contextWindow: 64_000 },
      { window: 64_000, output: 20_000 },
    ],
    [
      { model: "gpt-4", usualMaxTokens: 32_768 },
      { window: 8192, output: 4096 },
    ],
    [{ model: "us.anthropic.claude-sonnet-4-5-20250929-v1:0" }, { window: 200_000, output: 32_768 }],
    [{ model: "anthropic/claude-3.5-haiku" }, { window: 200_000, output: 8192 }],
    [{ model: "gemini-2.0-flash" }, { window: 1_048_576, output: 8192 }],
    [{ model: "unknown" }, { window: 131_072, output: 32_768 }],
    [
      { model: "unknown", contextWindow: 8000 },
      { window: 8000, output: 2000 },
    ],
  ])("follow from the model: %j", async (entry, limits) => {
    const { provider, models } = await setUp([], entry);
    expect(provider.limits(models[0])).toEqual(limits);
  });
});

describe("a refused output limit", () => {
  it.each([
    [
      "max_tokens is too large: 32768. This model supports at most 16384 completion tokens, whereas you provided 32768.",
      16_384,
    ],
    ["Invalid max_tokens value, the valid range of max_tokens is [1, 8192]", 8192],
    ["max_tokens: 32768 > 4096, which is the maximum allowed number of output tokens for some-model-20240307", 4096],
    ["it has a maxOutputTokens value of 32768 but the supported range is from 1 (inclusive) to 8193 (exclusive)", 8192],
    ["`max_tokens` must be less than or equal to `8,000`", 8000],
    ["max_tokens is too large", 16_384],
    ["max_tokens must be in [1,8192]", 8192],
    ["max tokens must be less than or equal to 4096", 4096],
    ["`inputs` tokens + `max_new_tokens` must be <= 16384. Given: 900 `inputs` tokens", 4096],
    ["Please reduce the length of the messages or completion. Current length is 35768 while limit is 8192", 2048],
    ["Request too large for model on tokens per minute (TPM): Limit 8000, Requested 35768", 2000],
    [
      "'max_tokens' is too large: 32768. This model's maximum context length is 8192 tokens and your request has 900 input tokens",
      2048,
    ],
  ])("is lowered, for every worker: %s", async (message, limit) => {
    const { ask, server, newWorker } = await setUp([fails(400, message), says("One"), says("Two")], {
      usualMaxTokens: 32_768,
    });
    await ask();
    await ask({}, {}, newWorker());
    expect(server.requests.map(({ max_tokens }) => max_tokens)).toEqual([32_768, limit, limit]);
  });

  it("teaches nothing if the lower one is refused too", async () => {
    const { ask, server } = await setUp([fails(400, "max_tokens must be at most 512"), fails(400, "Bad"), says("Hi")], {
      usualMaxTokens: 4000,
    });
    await expect(ask()).rejects.toThrow("Bad");
    await ask();
    expect(server.requests[2].max_tokens).toBe(4000);
  });
});

it.each([
  ["This model's maximum context length is 8192 tokens. However, your messages resulted in 9000 tokens.", 8192],
  ["Prompt contains 20000 tokens, too large for model with 16384 maximum context length", 16_384],
  ["This model's maximum prompt length is 16384 but the request contains 20000 tokens.", 16_384],
  ["prompt is too long: 60000 tokens > 50000 maximum", 50_000],
  ["The input token count (40000) exceeds the maximum number of tokens allowed (32768).", 32_768],
  [{ error: { message: "the request exceeds the available context size", n_ctx: 4096 } }, 4096],
])("learns the window from %j", async (body, window) => {
  const { ask, models, newWorker } = await setUp([fails(400, body)]);
  await expect(ask()).rejects.toMatchObject({ code: "context_overflow" });
  const worker = newWorker();
  await worker.refresh(models[0]);
  expect(worker.limits(models[0]).window).toBe(window);
});

it("sends no more output than the balance allows, in that call only", async () => {
  const { ask, server } = await setUp([
    fails(402, "You requested up to 64000 tokens, but can only afford 9000"),
    says("One"),
    says("Two"),
  ]);
  await ask();
  await ask();
  expect(server.requests.map(({ max_tokens }) => max_tokens)).toEqual([undefined, 9000, undefined]);
});

it("calls a model that cannot stream its tool calls without a stream, and keeps the tools", async () => {
  const bodies = [];
  const server = createServer(async (request, response) => {
    bodies.push(await json(request));
    const streamed = request.url.endsWith("-stream");
    const message = {
      role: "assistant",
      content: [{ text: "Looking." }, { toolUse: { toolUseId: "t1", name: "look", input: { at: "x" } } }],
    };
    const whole = {
      output: { message },
      stopReason: "tool_use",
      usage: { inputTokens: 3, outputTokens: 2, totalTokens: 5 },
    };
    response.writeHead(streamed ? 400 : 200, { "content-type": "application/json" });
    response.end(
      JSON.stringify(streamed ? { message: "This model doesn't support tool use in streaming mode." } : whole),
    );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const { ask } = await setUp([], {
    protocol: "bedrock",
    model: "meta.llama",
    apiBase: `http://127.0.0.1:${server.address().port}`,
  });
  expect(await ask({}, { tools })).toMatchObject({
    content: "Looking.",
    tool_calls: [{ function: { arguments: '{"at":"x"}' } }],
    usage: { total_tokens: 5 },
  });
  expect(bodies[1].toolConfig.tools).toHaveLength(1);
});

it("reports what a native protocol's 200 says in place of a stream", async () => {
  const { ask } = await setUp([fails(200, { msg: "Invalid API key" })], {
    protocol: "anthropic-messages",
    model: "claude-haiku-4-5",
  });
  await expect(ask()).rejects.toThrow(/Invalid API key.*Check the API key/);
});

it("retries the primary model when a smaller fallback overflows", async () => {
  const { ask, asked } = await setUp(
    [fails(503, "Down"), fails(400, "prompt is too long"), says("Hi")],
    { model: "a" },
    { model: "b" },
  );
  await ask();
  expect(asked()).toEqual(["a", "b", "a"]);
});

it("leaves a refused image out of its session's later requests at once", async () => {
  const { ask, server } = await setUp([fails(400, "Could not process image"), says("One"), says("Two")]);
  const messages = [user("See", [image(1)])];
  const { native } = await ask({}, { messages });
  await ask(
    {},
    { messages: [...messages, { role: "assistant", content: "One", krill_native: native }, user("And", [image(2)])] },
  );
  expect(JSON.stringify(server.requests[2].native).match(/data:[^"]*/g)).toEqual([image(2)]);
});

describe("thinking", () => {
  it("steps down from a refused level, and says so", async () => {
    const refusal = fails(400, "Unsupported value: 'reasoning_effort' does not support 'xhigh' with this model.");
    const { ask, server, warnings } = await setUp([refusal, says("Hi")], { thinkingLevel: "xhigh" });
    await ask();
    expect(server.requests[1].reasoning_effort).toBe("high");
    expect(warnings).toEqual([expect.stringContaining('"xhigh"')]);
  });

  it("is left out for a model that knows no such field", async () => {
    const refusal = fails(400, "Unsupported parameter: 'reasoning_effort' is not supported with this model.");
    const { ask, server } = await setUp([refusal, says("Hi")], { thinkingLevel: "high" });
    await ask();
    expect(server.requests[1]).not.toHaveProperty("reasoning_effort");
  });

  it.each([undefined, "high" as const])("set to %s is switched off where it rules tools out", async (thinkingLevel) => {
    const { ask, server, warnings } = await setUp([says("Hi")], { model: "gpt-5.6-sol", thinkingLevel });
    await ask({}, { tools });
    expect(server.requests.at(-1).reasoning_effort).toBe("none");
    expect(warnings).toEqual([expect.stringContaining("openai-responses/")]);
  });

  it("that the provider no longer takes is left out, then and from then on", async () => {
    const refusal = fails(400, "messages.1.content.0: Invalid `signature` in `thinking` block");
    const { ask, server } = await setUp([
      refusal,
      says("Two", { reasoning_details: [{ text: "new" }] }),
      says("Three"),
    ]);
    const native = { model: "chat-completions main" };
    const messages = [
      user("1"),
      { role: "assistant", content: "One", reasoning_details: [{ text: "old" }], krill_native: native },
      user("2"),
    ];
    const reply = await ask({}, { messages });
    await ask({}, { messages: [...messages, { role: "assistant", ...reply, krill_native: reply.native }, user("3")] });
    expect(server.requests.map((request) => JSON.stringify(request.native).match(/"(old|new)"/g))).toEqual([
      ['"old"'],
      null,
      ['"new"'],
    ]);
  });

  it("goes back to its own model only, and never brings back text that a hook removed", async () => {
    const entry = { protocol: "anthropic-messages" as const, thinkingLevel: "low" as const };
    const { ask, server, models } = await setUp(
      () => thinks("Hm.", says("The secret is 7.")),
      { ...entry, model: "claude-sonnet-4-5" },
      { ...entry, model: "claude-haiku-4-5" },
    );
    const { native } = await ask();
    const messages = [
      user("Hi"),
      { role: "assistant" as const, content: "[removed]", krill_native: native },
      user("And?"),
    ];
    for (const model of models) await ask({ models: [model] }, { messages });
    const [own, other] = server.requests.slice(1).map((request) => request.native.messages[1].content);
    expect(own).toMatchObject([{ type: "thinking", thinking: "Hm." }, { text: "[removed]" }]);
    expect(other).toMatchObject([{ text: "[removed]" }]);
    expect(server.refusals).toEqual([]);
  });
});

describe("a history", () => {
  it.each([
    ["Unexpected role 'user' after role 'tool'", [...round, user("Stop.")], "user assistant tool assistant user"],
    [
      "Jinja Exception: Conversation roles must alternate user/assistant",
      [user("A"), user("B")],
      "user assistant user",
    ],
    ["System role not supported", [{ role: "system", content: "Be kind." }, user("A")], "user assistant user"],
  ])("is put in another order after: %s", async (message, messages, order) => {
    const { ask, server } = await setUp([fails(500, message), says("One"), says("Two")]);
    await ask({}, { messages, tools });
    await ask({}, { messages, tools });
    expect(server.requests.slice(1).map(roles)).toEqual([order, order]);
  });

  it.each([
    { provider: "mistral", model: "mistral-large-latest" },
    { provider: "deepseek", model: "deepseek-reasoner" },
    { model: "gemini-3-pro-preview" },
  ])("from another model is taken at once by %j", async (entry) => {
    const { ask, server } = await setUp(() => says("Hi"), entry);
    await ask({}, { messages: round, tools });
    await ask({}, { messages: [...round, user("Stop.")], tools });
    expect([server.requests.length, server.refusals]).toEqual([2, []]);
  });

  it("keeps its tool results on Bedrock when no tool is offered", async () => {
    const { ask, server } = await setUp([says("Hi")], { protocol: "bedrock", model: "us.amazon.nova-lite-v1:0" });
    await ask({}, { messages: round });
    expect(JSON.stringify(server.requests[0].native)).toContain("A tree.");
  });

  it("loses its images to a text-only model, which is told so", async () => {
    const { ask, server } = await setUp([
      fails(400, "unknown variant `image_url`, expected `text`"),
      says("One"),
      says("Two"),
    ]);
    await ask({}, { messages: [user("See", [image(1)])] });
    await ask({}, { messages: [user("See", [image(2)])] });
    expect(server.requests[2].messages[0].content).toMatch(/image is not shown.*\nSee/);
  });

  it.each([
    fails(413, "failed to parse request"),
    fails(400, "Could not process image"),
    fails(500, "cannot decode image"),
  ])("loses its oldest images first, and other histories keep theirs (%#)", async (refusal) => {
    const { ask, server } = await setUp([refusal, says("One"), says("Two")]);
    const messages = [user("See", [image(1), image(2), image(3)])];
    await ask({}, { messages });
    await ask({}, { messages });
    const sent = server.requests.map((request) =>
      request.messages[0].content.flatMap((part) => part.image_url?.url ?? []),
    );
    expect(sent.slice(1)).toEqual([[image(3)], [image(1), image(2), image(3)]]);
  });
});

it("warns once when a server counts no more tokens for a longer prompt", async () => {
  let prompt_tokens = 2000;
  const { ask, warnings } = await setUp(() => says("Hi", { usage: { prompt_tokens } }));
  for (const size of [8, 12, 16, 20, 24]) {
    prompt_tokens = Math.min(size * 250, 4096);
    await ask({}, { messages: [user("x".repeat(size * 1000))], cacheKey: "chat" });
    expect(warnings.length).toBe(size < 24 ? 0 : 1);
  }
  expect(warnings[0]).toContain("OLLAMA_CONTEXT_LENGTH");
});

describe("cost", () => {
  const usage = {
    prompt_tokens: 1_000_000,
    completion_tokens: 100_000,
    prompt_tokens_details: { cached_tokens: 400_000 },
  };
  it.each([
    [{ model: "gpt-4o-mini" }, usage, 0.6 * 0.15 + 0.4 * 0.075 + 0.1 * 0.6],
    [{ model: "gpt-4o-mini", price: { output: 10 } }, usage, 0.6 * 0.15 + 0.4 * 0.075 + 1],
    [{ price: { input: 2, cached_input: 1, output: 10 } }, usage, 2.6],
    [{ price: { input: 2, output: 10 } }, { ...usage, cost: 9 }, 3],
    [{ model: "gpt-4o-mini" }, { ...usage, cost: 9 }, 9],
  ])("of %j is known", async (entry, reported, cost) => {
    const { ask } = await setUp([says("Hi", { usage: reported })], entry);
    expect((await ask()).usage).toMatchObject({ cached_tokens: 400_000, cost_usd: expect.closeTo(cost, 9) });
  });

  it.each([{}, { provider: "ollama", model: "gpt-oss-20b" }, { provider: "home-made" }])(
    "of %j is left out",
    async (entry) => {
      const { ask } = await setUp([says("Hi", { usage })], entry);
      expect((await ask()).usage.cost_usd).toBeUndefined();
    },
  );
});
