// Five clients, each given only an address and a key.
import { createOpenAI } from "@ai-sdk/openai";
import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import { tool as langchainTool } from "@langchain/core/tools";
import { ChatOpenAI } from "@langchain/openai";
import { Agent, tool as agentTool, OpenAIProvider, Runner } from "@openai/agents";
import { generateText, Output, stepCountIs, streamText, tool } from "ai";
import OpenAI from "openai";
import { zodResponseFormat, zodTextFormat } from "openai/helpers/zod";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { lastText, transcript } from "../support/chat.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const slow = gate();
const stack = sharedStack({
  env: { KRILL_API_TOKEN: "key" },
  async model(request) {
    const text = lastText(request);
    if (request.messages.at(-1).role === "tool") return says(`It is ${text}.`);
    if (text === "Weather?") return callsTool("weather", { city: "Oslo" });
    if (text.startsWith("Pay")) return slow.pass().then(() => callsTool("append_file", { path: text, content: "x" }));
    if (request.messages[0].content.includes("Answer Format")) return says('{"city": "Oslo"}');
    return says(request.messages[0].content.includes("Be French.") ? "Bonjour à tous." : `heard ${text}`);
  },
});

const settings = () => ({ baseURL: `${stack.running("ingress")[0]?.url}/v1`, apiKey: "key" });
const openai = (more = {}) => new OpenAI({ ...settings(), ...more });
const [model, system, City] = ["krill", "Be French.", z.object({ city: z.string() })];
const weather = ({ city }) => `cold in ${city}`;
const user = (content) => ({ role: "user", content });
const messages = [{ role: "system", content: system }, user("Hello")];
const definition = { name: "weather", description: "The weather.", parameters: z.toJSONSchema(City) };

async function joined(stream, pick = (piece) => piece) {
  let text = "";
  for await (const piece of await stream) text += pick(piece) ?? "";
  return text;
}

function aiSdk(languageModel) {
  const tools = { weather: tool({ inputSchema: City, execute: weather }) };
  return {
    text: async () => (await generateText({ model: languageModel(), system, prompt: "Hello" })).text,
    stream: () => joined(streamText({ model: languageModel(), system, prompt: "Hello" }).textStream),
    typed: async () =>
      (await generateText({ model: languageModel(), prompt: "Where?", output: Output.object({ schema: City }) }))
        .output,
    tool: () => streamText({ model: languageModel(), prompt: "Weather?", tools, stopWhen: stepCountIs(3) }).text,
  };
}

function runAgent(options, input, how = {}) {
  const runner = new Runner({ modelProvider: new OpenAIProvider(settings()), tracingDisabled: true });
  return runner.run(new Agent({ name: "desk", model, ...options }), input, how);
}

const langchain = () => new ChatOpenAI({ model, apiKey: "key", configuration: { baseURL: settings().baseURL } });

const CLIENTS = {
  "openai, chat": {
    text: async () => (await openai().chat.completions.create({ model, messages })).choices[0].message.content,
    stream: () => openai().chat.completions.stream({ model, messages }).finalContent(),
    typed: async () =>
      (await openai().chat.completions.parse({ model, messages, response_format: zodResponseFormat(City, "city") }))
        .choices[0].message.parsed,
    tool: () =>
      openai()
        .chat.completions.runTools({
          model,
          messages: [user("Weather?")],
          tools: [{ type: "function", function: { ...definition, function: weather, parse: JSON.parse } }],
        })
        .finalContent(),
  },
  "openai, responses": {
    text: async () => (await openai().responses.create({ model, instructions: system, input: "Hello" })).output_text,
    stream: async () =>
      (await openai().responses.stream({ model, input: messages }).finalResponse()).output[0].content[0].text,
    typed: async () =>
      (await openai().responses.parse({ model, input: "Where?", text: { format: zodTextFormat(City, "city") } }))
        .output_parsed,
    async tool() {
      const tools = [{ type: "function", ...definition }];
      const { id, output } = await openai().responses.stream({ model, input: "Weather?", tools }).finalResponse();
      const input = [
        { type: "function_call_output", call_id: output[0].call_id, output: weather(JSON.parse(output[0].arguments)) },
      ];
      return (await openai().responses.create({ model, input, previous_response_id: id })).output_text;
    },
  },
  "ai with @ai-sdk/openai": aiSdk(() => createOpenAI(settings())(model)),
  "ai with @ai-sdk/openai-compatible": aiSdk(() => createOpenAICompatible({ name: "krill", ...settings() })(model)),
  "@openai/agents": {
    text: async () => (await runAgent({ instructions: system }, "Hello")).finalOutput,
    stream: async () => joined((await runAgent({ instructions: system }, "Hello", { stream: true })).toTextStream()),
    typed: async () => (await runAgent({ outputType: City }, "Where?")).finalOutput,
    tool: async () =>
      (await runAgent({ tools: [agentTool({ ...definition, parameters: City, execute: weather })] }, "Weather?"))
        .finalOutput,
  },
  "@langchain/openai": {
    text: async () => (await langchain().invoke(messages)).content,
    stream: () => joined(langchain().stream(messages), ({ content }) => content),
    typed: () => langchain().withStructuredOutput(City).invoke("Where?"),
    async tool() {
      const own = langchainTool(weather, { name: "weather", description: "The weather.", schema: City });
      const bound = langchain().bindTools([own]);
      const asking = await bound.invoke([user("Weather?")]);
      return (await bound.invoke([user("Weather?"), asking, await own.invoke(asking.tool_calls[0])])).content;
    },
  },
};

describe.each(Object.entries(CLIENTS))("%s", (_, client) => {
  it("gets text, with its system message honoured", async () => expect(await client.text()).toBe("Bonjour à tous."));
  it("gets a stream", async () => expect(await client.stream()).toBe("Bonjour à tous."));
  it("gets a typed answer", async () => expect(await client.typed()).toEqual({ city: "Oslo" }));
  it("answers a call of its own tool", async () => expect(await client.tool()).toBe("It is cold in Oslo."));
});

it("previous_response_id continues a chat, and branches when it is used twice", async () => {
  const after = async ({ id }, input) => [
    await openai().responses.create({ model, input, previous_response_id: id }),
    transcript(stack.model.requests.at(-1)),
  ];
  const first = await openai().responses.create({ model, input: "One" });
  const [second] = await after(first, "Two");
  expect((await after(first, "Other"))[1]).toEqual(["user: One", "assistant: heard One", "user: Other"]);
  expect((await after(second, "Three"))[1]).toHaveLength(5);
  await expect(after({ id: "resp_none" }, "Four")).rejects.toMatchObject({ status: 404 });
});

it("the AI SDK's references to earlier answers continue the chat", async () => {
  const languageModel = createOpenAI(settings())(model);
  const { response } = await generateText({ model: languageModel, messages: [user("Uno")] });
  await generateText({ model: languageModel, messages: [user("Uno"), ...response.messages, user("Due")] });
  expect(transcript(stack.model.requests.at(-1))).toEqual(["user: Uno", "assistant: heard Uno", "user: Due"]);
});

it("a retry joins the turn that it repeats, so its side effect runs once", async () => {
  let attempts = 0;
  // The first two attempts lose their connection while the model is at work.
  const dropping = (url, init) => {
    const lost = ++attempts < 3 && slow.reached.then(() => Promise.reject(new Error("reset")));
    return Promise.race([fetch(url, init), ...(lost ? [lost] : [])]);
  };
  const retried = openai({ fetch: dropping }).chat.completions.create({ model, messages: [user("Pay1")] });
  await until("the third attempt", () => attempts === 3);
  slow.open();
  expect((await retried).choices[0].message.content).toMatch(/^It is/);
  expect(stack.read("workspace/Pay1")).toBe("x");

  const keyed = (input) => openai().responses.create({ model, input }, { headers: { "Idempotency-Key": "k" } });
  const answers = [...(await Promise.all([keyed("Pay2"), keyed("Pay2")])), await keyed("Pay2")];
  expect(new Set(answers.map(({ output_text }) => output_text)).size).toBe(1);
  expect(stack.read("workspace/Pay2")).toBe("x");
  await expect(keyed("Pay3")).rejects.toMatchObject({ status: 400, param: "Idempotency-Key" });
});

it("a repeated tool result gets the same answer, and a caller who moves on is not kept waiting", async () => {
  const tools = [{ type: "function", function: definition }];
  const ask = async (messages, chat) =>
    (await openai().chat.completions.create({ model, messages, tools }, { headers: { "X-Krill-Chat": chat } }))
      .choices[0].message;
  const asking = await ask([user("Weather?")], "one");
  const answered = [user("Weather?"), asking, { role: "tool", tool_call_id: asking.tool_calls[0].id, content: "wet" }];
  for (const _ of [1, 2]) expect(await ask(answered, "one")).toEqual({ role: "assistant", content: "It is wet." });
  const other = [...answered.slice(0, 2), { ...answered[2], content: "dry" }];
  expect((await ask(other, "one")).content).toBe("heard [Tool result] dry");
  await ask([user("Weather?")], "two");
  expect((await ask([user("Never mind")], "two")).content).toBe("heard Never mind");
});

it("refuses what would change the answer's shape, unless told to ignore options", async () => {
  const chat = (more) => openai().chat.completions.create({ model, messages, ...more });
  for (const more of [{ tool_choice: "required" }, { logprobs: true }, { functions: [] }, { n: 2 }]) {
    await expect(chat(more)).rejects.toMatchObject({ status: 400, param: Object.keys(more)[0] });
  }
  for (const more of [{ tools: [{ type: "web_search" }] }, { background: true }, { conversation: "c" }]) {
    await expect(openai().responses.create({ model, input: "Hi", ...more })).rejects.toMatchObject({ status: 400 });
  }
  stack.configure({ krill: { ignore_v1_options: true } });
  await stack.chat().ask("/reload");
  expect((await chat({ tool_choice: "required" })).choices[0].message.content).toBe("heard Hello");
});

it("takes files with their names in both APIs", async () => {
  const file = { filename: "report.csv", file_data: "data:text/csv;base64,MSwy" };
  const { choices } = await openai().chat.completions.create({ model, messages: [user([{ type: "file", file }])] });
  const { output_text } = await openai().responses.create({ model, input: [user([{ type: "input_file", ...file }])] });
  for (const text of [choices[0].message.content, output_text]) expect(text).toContain("/report.csv]");
});
