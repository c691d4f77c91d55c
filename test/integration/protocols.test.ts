// The same scenarios over every protocol, against a stand-in that refuses what the provider would.
import { afterEach, describe, expect, it } from "vitest";
import { type Chat, lastText, transcript } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import {
  callsTool,
  callsTools,
  fails,
  type ProtocolName,
  type Script,
  type ScriptedRequest,
  says,
  thinks,
} from "../support/scripted-model.ts";
import { API_KEY } from "../support/stack.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const PNG = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==";
const IMAGE = `data:image/png;base64,${PNG}`;
const THOUGHT = "The notes will say.";
const SUMMARY = "They read the notes.";

interface Model {
  name: string;
  protocol: ProtocolName;
  model: string;
  /** False where the protocol gives the model no way to think while it has tools. */
  thinking?: false;
  level?: string;
  images?: false;
}

// Claude is here twice for each of its protocols: a fixed thinking budget and adaptive thinking have different rules.
const MODELS: Model[] = [
  { name: "gpt-chat", protocol: "chat", model: "openai/gpt-5.6-sol", thinking: false, level: "off" },
  { name: "mistral", protocol: "chat", model: "mistral/mistral-medium-latest", thinking: false },
  { name: "deepseek", protocol: "chat", model: "deepseek/deepseek-v4-pro", images: false },
  { name: "gpt", protocol: "responses", model: "openai-responses/gpt-5.6-sol" },
  { name: "opus", protocol: "anthropic", model: "anthropic-messages/claude-opus-5-5" },
  { name: "haiku", protocol: "anthropic", model: "anthropic-messages/claude-haiku-4-5" },
  { name: "gemini", protocol: "gemini", model: "gemini/gemini-3.1-pro-preview" },
  { name: "aws-opus", protocol: "bedrock", model: "bedrock/global.anthropic.claude-opus-5-5" },
  { name: "aws-sonnet", protocol: "bedrock", model: "bedrock/us.anthropic.claude-sonnet-4-5-20250929-v1:0" },
];
// What a model leaves in the history depends on its protocol, and what it demands of the history on the model.
const SOURCES = MODELS.filter(({ name }) => ["deepseek", "gpt", "opus", "gemini", "aws-sonnet"].includes(name));
const PAIRS = SOURCES.flatMap((from) => MODELS.filter((to) => to !== from).map((to) => ({ from, to })));

const stack = sharedStack({
  files: { "workspace/notes.txt": "buy milk", "workspace/dot.png": Buffer.from(PNG, "base64") },
  model: () => thinks(THOUGHT, says(SUMMARY)),
  config(stack) {
    const entry = ({ model, thinking, level }: Model, model_name: string, fields = {}) => ({
      model_name,
      model,
      api_base: stack.model.url,
      api_keys: [API_KEY],
      thinking_level: thinking === false ? level : "medium",
      ...fields,
    });
    return {
      model_list: [
        stack.modelEntry("scripted"),
        ...MODELS.map((model) => entry(model, model.name)),
        ...MODELS.map((model) => entry(model, `plain-${model.name}`, { thinking_level: undefined })),
        // Each pair has an entry of its own, so that one test's failure puts no other test's model in a cool-down.
        ...PAIRS.map(({ from, to }) => entry(from, `${from.name}-then-${to.name}`, { fallbacks: [to.name] })),
      ],
      agents: { defaults: { summarize_message_threshold: 10 } },
    };
  },
});

afterEach(() => expect(stack.model.refusals.splice(0)).toEqual([]));

const readsNotes = thinks(THOUGHT, callsTool("read_file", { path: "notes.txt" }));
const answers = (text: string) => thinks(THOUGHT, says(text));
const protocolsOf = (chat: Chat) => chat.requests.map(({ protocol }) => protocol);

async function chatWith(modelName: string, script: Script) {
  const chat = stack.chat(script);
  await chat.ask(`/switch model to ${modelName}`);
  return chat;
}

function imagesIn({ messages }: ScriptedRequest): string[] {
  const parts = messages.flatMap(({ content }) => (Array.isArray(content) ? content : []));
  return parts.flatMap((part) => part.image_url?.url ?? []);
}

/** Whether the request returns the model's thinking. The stand-in's signatures all start with `W3s`. */
function returnsThinking({ native }: ScriptedRequest): boolean {
  return /"(signature|thoughtSignature|encrypted_content)":"W3s|"reasoning_content":"The/.test(JSON.stringify(native));
}

/** What the provider matches against its cache, as sent. Breakpoints move with the end and are not part of it. */
function promptOf({ native }: ScriptedRequest): unknown[] {
  const { tools, toolConfig, system, systemInstruction, instructions, messages, input, contents } = native;
  const prompt = [tools ?? toolConfig, system ?? systemInstruction ?? instructions, ...(messages ?? input ?? contents)];
  const withoutBreakpoints = (key: string, value: any) => {
    if (["cache_control", "prompt_cache_breakpoint"].includes(key)) return undefined;
    return Array.isArray(value) ? value.filter((block) => !block?.cachePoint) : value;
  };
  return JSON.parse(JSON.stringify(prompt, withoutBreakpoints));
}

describe.each(MODELS)("$name over $protocol", ({ name, protocol, thinking = true, images = true }) => {
  it("gives a typed answer, by the protocol's own field where there is one", async () => {
    const schema = { type: "object", properties: { item: { type: "string" } }, required: ["item"] };
    const chat = await chatWith(name, [readsNotes, answers('{"item": "milk"}')]);
    const response_format = { type: "json_schema", json_schema: { schema } };
    expect(await chat.ask("What?", { response_format })).toMatchObject({ data: { item: "milk" } });
    const { response_format: inChat, text, output_config, generationConfig } = chat.requests[0].native;
    const sent = inChat ?? text?.format ?? output_config?.format ?? generationConfig;
    expect(JSON.stringify(sent ?? "").includes('"item"')).toBe(protocol !== "bedrock");
  });

  it("runs a round of two tools, and gets its thinking back", async () => {
    const calls = callsTools(["read_file", { path: "notes.txt" }], ["list_dir", { path: "." }]);
    const chat = await chatWith(name, [thinks(THOUGHT, calls), answers("Milk.")]);

    expect(await chat.ask("What do I need?")).toMatchObject({ kind: "reply", content: "Milk.", model: name });
    expect(protocolsOf(chat)).toEqual([protocol, protocol]);
    expect(chat.toolResults).toEqual([expect.stringContaining("buy milk"), expect.stringContaining("dot.png")]);
    expect(returnsThinking(chat.requests[1])).toBe(thinking);
  });

  it("runs a tool round with no thinking_level", async () => {
    const chat = await chatWith(`plain-${name}`, [readsNotes, answers("Milk.")]);
    expect((await chat.ask("What do I need?")).content).toBe("Milk.");
    // A gateway may bridge GPT-5.6 to Responses, so Krill turns its thinking off only after one refusal.
    const refused = name === "gpt-chat" ? [expect.stringContaining("Function tools with reasoning_effort")] : [];
    expect(stack.model.refusals.splice(0)).toEqual(refused);
  });

  it("streams the answer in pieces, apart from the thinking", async () => {
    const chat = await chatWith(name, [answers("One two three")]);
    const reply = await chat.ask("Count.", { stream: true });
    const texts = stack.deltas.filter(({ turn_id, text }) => turn_id === reply.turn_id && text).map(({ text }) => text);
    expect([texts[0], texts.join("")]).toEqual(["One", "One two three"]);
  });

  it.runIf(images)("sees an inbound image", async () => {
    const chat = await chatWith(name, [answers("A dot.")]);
    expect((await chat.ask("What is this?", { media: [IMAGE] })).content).toBe("A dot.");
    expect(imagesIn(chat.requests[0])).toEqual([IMAGE]);
  });

  it.runIf(images)("sees an image from a tool, and goes on in the next turn", async () => {
    const loads = thinks(THOUGHT, callsTool("load_image", { path: "dot.png" }));
    const chat = await chatWith(name, [loads, answers("A dot."), answers("Yes.")]);
    expect((await chat.ask("Look.")).content).toBe("A dot.");
    expect(imagesIn(chat.requests[1])).toEqual([IMAGE]);
    expect((await chat.ask("Sure?")).content).toBe("Yes.");
  });

  it("is steered while a tool runs", async () => {
    const command = heldCommand(stack);
    const calls = thinks(THOUGHT, callsTools(command.call, ["list_dir", { path: "." }]));
    const chat = await chatWith(name, [calls, readsNotes, answers("Friday, then.")]);
    const id = chat.send("Book Thursday.");
    await command.started();
    await chat.queue("Make it Friday.");
    command.release();

    expect((await chat.final(id)).content).toBe("Friday, then.");
    expect(transcript(chat.requests[1])).toContain("tool: Skipped due to queued user message.");
    expect(chat.requests[1].messages.at(-1)).toEqual({ role: "user", content: "Make it Friday." });
  });

  it("gives a closing answer after a graceful interrupt, and goes on in the next turn", async () => {
    const command = heldCommand(stack);
    const chat = await chatWith(name, [thinks(THOUGHT, callsTools(command.call)), answers("So far."), answers("Yes.")]);
    const id = chat.send("Go.");
    await command.started();
    await chat.control("interrupt", { hint: "Be brief." });
    command.release();

    expect((await chat.final(id)).content).toBe("So far.");
    expect(lastText(chat.requests[1])).toContain("Be brief.");
    expect(transcript(chat.requests[1]).join("\n")).toContain("released");
    // Converse has no way to forbid a call, and refuses a history of calls without the tools.
    if (protocol !== "bedrock") expect(chat.requests[1].tool_choice).toBe("none");
    expect((await chat.ask("Still there?")).content).toBe("Yes.");
  });

  it("has its connection closed by an abort", async () => {
    const chat = await chatWith(name, [() => new Promise<never>(() => {})]);
    const id = chat.send("Go.");
    await until("the model call", () => chat.requests.length === 1);
    await chat.control("abort");
    expect((await chat.final(id)).code).toBe("aborted");
    await until("the connection to close", () => chat.requests[0].aborted);
  });

  it("runs a SubTurn that uses a tool", async () => {
    const delegates = thinks(THOUGHT, callsTool("subagent", { task: "Read the notes." }));
    const chat = await chatWith(name, [delegates, readsNotes, answers("It is milk."), answers("Milk.")]);

    expect((await chat.ask("Delegate.")).content).toBe("Milk.");
    expect(protocolsOf(chat)).toEqual(Array(4).fill(protocol));
    expect(transcript(chat.requests[1])).toEqual(["user: Read the notes."]);
    expect(chat.toolResults).toEqual([expect.stringContaining("It is milk.")]);
  });

  it("writes a summary, and goes on with the thinking that came before it", async () => {
    const chat = await chatWith(name, ({ messages }) =>
      messages.at(-1)?.role === "tool" ? answers("Milk.") : readsNotes,
    );
    for (const text of ["First.", "Second.", "Third."]) await chat.ask(text);
    await chat.event("session.summarize");
    const summaryRequest = stack.model.requests.findLast((request) => !chat.requests.includes(request));

    expect(summaryRequest?.protocol).toBe(protocol);
    expect((await chat.ask("Fourth.")).content).toBe("Milk.");
    expect(JSON.stringify(chat.requests.at(-1))).toContain(SUMMARY);
    expect(transcript(chat.requests.at(-1))).not.toContain("user: First.");
  });

  it("gets a request that only grows, and reports the cache hit and the cost", async () => {
    const chat = await chatWith(name, [readsNotes, answers("Milk."), answers("Yes.")]);
    // Long enough for the model with the highest minimum to cache it.
    const first = await chat.ask("A long question. ".repeat(1200), { sender_id: "u1" });
    const { usage } = await chat.ask("Sure?", { sender_id: "u2" });

    const prompts = chat.requests.map(promptOf);
    for (const at of [1, 2]) expect(prompts[at].slice(0, prompts[at - 1].length)).toEqual(prompts[at - 1]);
    expect(chat.requests[2].messages.at(-1)?.stamp).toContain("u2");
    expect(usage.cached_tokens).toBeGreaterThan(0.9 * usage.prompt_tokens);
    expect(usage.cached_tokens + usage.cache_write_tokens).toBeLessThanOrEqual(usage.prompt_tokens);
    expect(usage.cost_usd).toBeGreaterThan(0);
    expect(usage.cost_usd).toBeLessThan(first.usage.cost_usd);
  });
});

describe.each(PAIRS)("from $from.name to $to.name", ({ from, to }) => {
  it("a turn falls back after a tool call", async () => {
    const script = [readsNotes, fails(503, "Overloaded"), readsNotes, answers("Milk.")];
    const chat = await chatWith(`${from.name}-then-${to.name}`, script);

    expect(await chat.ask("What do I need?")).toMatchObject({ content: "Milk.", model: to.name });
    expect(protocolsOf(chat)).toEqual([from.protocol, from.protocol, to.protocol, to.protocol]);
    expect(chat.toolResults).toEqual(Array(2).fill(expect.stringContaining("buy milk")));
  });

  it("/switch carries the history over", async () => {
    const chat = await chatWith(from.name, [readsNotes, answers("Milk."), readsNotes, answers("Still milk.")]);
    await chat.ask("What do I need?");
    await chat.ask(`/switch model to ${to.name}`);

    expect((await chat.ask("And now?")).content).toBe("Still milk.");
    expect(protocolsOf(chat)).toEqual([from.protocol, from.protocol, to.protocol, to.protocol]);
    expect(transcript(chat.requests[2])).toEqual([
      "user: What do I need?",
      "assistant: ",
      expect.stringMatching(/^tool: .*buy milk/s),
      "assistant: Milk.",
      "user: And now?",
    ]);
  });
});
