// What an application can ask of one turn: instructions, context, a typed answer and tools of its own. And forks.
import { connect, tool } from "krill";
import { describe, expect, it, onTestFinished } from "vitest";
import { z } from "zod";
import { lastText, transcript } from "../support/chat.ts";
import { depotsOverHttp } from "../support/mcp-servers.ts";
import { placesWith } from "../support/people.ts";
import { callsTool, callsTools, fails, says } from "../support/scripted-model.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const SECRET = "bearer-of-the-customer";
const schema = {
  type: "object",
  properties: { n: { type: "integer" }, code: { type: "string", pattern: "^[A-Z]+$" } },
  required: ["n"],
};
const response_format = { type: "json_schema", json_schema: { name: "count", schema } };
const tools = [
  {
    name: "locate",
    description: "Where is it?",
    parameters: { type: "object", properties: { id: { type: "string" } } },
  },
];
const MODULES = {
  krill: { tool_modules: ["whoami.mjs"] },
  hooks: { builtins: { gate: { enabled: true, module: "gate.mjs" } } },
};
const FILES = {
  "whoami.mjs": `import { defineTool, z } from "krill/extend";
        export default defineTool({ name: "whoami", description: "", parameters: z.object({}), run: (_, { callerContext }) => callerContext?.user ?? "nobody" });`,
  "gate.mjs": `export default () => ({ approveTool: (_, { callerContext }) => ({ approved: callerContext?.user !== "mallory" }) });`,
};
const isCall = ({ kind }) => kind === "tool_call";

describe("a turn's request", () => {
  const stack = sharedStack({
    config: (stack) => ({
      model_list: ["scripted", "other"].map((name) => stack.modelEntry(name)),
      ...MODULES,
    }),
    files: FILES,
  });

  it("instructions hold for one turn, and a message with others does not steer it", async () => {
    const held = gate();
    const chat = stack.chat([
      () => held.pass().then(() => callsTool("whoami")),
      says("Oui."),
      says("Ja."),
      says("Yes."),
    ]);
    const first = chat.send("One", { instructions: "Speak French." });
    await held.reached;
    const same = await chat.queue("Two", { instructions: "Speak French." });
    const other = await chat.queue("Three", { instructions: "Speak German." });
    held.open();
    expect(await chat.final(first)).toMatchObject({ content: "Oui.", in_reply_to: [first, same] });
    expect(await chat.final(other)).toMatchObject({ content: "Ja.", in_reply_to: [other] });
    await chat.ask("Four");
    const spoken = chat.requests.map(({ messages }) => /Speak (\w+)/.exec(messages[0].content)?.[1]);
    expect(spoken).toEqual(["French", "French", "German", undefined]);
  });

  it("context reaches modules, hooks, SubTurns and the MCP servers that are told, and is kept nowhere", async () => {
    const mcpCalls: any[] = [];
    const depots = await depotsOverHttp(
      (_request, body) => void (body.includes("tools/call") && mcpCalls.push(JSON.parse(body).params)),
    );
    const server = { enabled: true, type: "http", url: depots.url };
    const mcp = { enabled: true, servers: { told: { ...server, forward_caller: true }, untold: server } };
    const stack = await ownStack({ config: { ...MODULES, tools: { mcp } }, files: FILES });
    const context = { user: "ada", token: SECRET };
    const chat = stack.chat((request) => {
      const { tools, messages } = request;
      if (messages.at(-1).role === "tool") return says(lastText(request));
      if (lastText(request) === "Delegate.") return callsTool("subagent", { task: "Who?" });
      if (lastText(request) !== "MCP.") return callsTool("whoami");
      const { name, parameters } = tools.find((offered) => offered.function.name.startsWith("mcp_told")).function;
      const args = Object.fromEntries((parameters.required ?? []).map((key) => [key, "x"]));
      return callsTools([name, args], [name.replace("told", "untold"), args]);
    });
    expect((await chat.ask("Who?", { context })).content).toBe("ada");
    expect((await chat.ask("Who?")).content).toBe("nobody");
    expect((await chat.ask("Who?", { context: { user: "mallory" } })).content).toContain("denied");
    expect((await chat.ask("Delegate.", { context })).content).toContain("ada");
    const { session_key } = await chat.ask("MCP.", { context, sender_id: "u1" });
    expect(mcpCalls.map(({ _meta }) => _meta?.["krill/caller"])).toEqual([
      { channel: "test", chat_id: chat.id, sender_id: "u1", session_key, context, idempotency_key: expect.any(String) },
      undefined,
    ]);

    await chat.ask("Bad.", { context, media: ["nonsense"] });
    stack.nats.publish("krill.inbound.test", `{"chat_id": 1, "context": {"token": "${SECRET}"`);
    await until("the dead letters", () => stack.dead.length >= 2);
    await until("the archive", () => stack.read(`workspace/sessions/${session_key}.jsonl`).includes("MCP."));
    await expect.poll(() => placesWith(stack, SECRET), { timeout: 10_000 }).toEqual([]);
    expect(JSON.stringify([stack.model.requests, stack.processes.map(({ logs }) => logs)])).not.toContain(SECRET);
  });

  it("a typed answer is checked, and asked for again with the error", async () => {
    const chat = stack.chat([says("Three."), says('{"n": 3, "code": "abc"}'), says('```json\n{"n": 3}\n```')]);
    expect(await chat.ask("Count.", { response_format })).toMatchObject({ content: '{"n": 3}', data: { n: 3 } });
    expect(chat.requests[0].native.response_format).toEqual(response_format);
    expect(chat.requests.slice(1).map(lastText)).toEqual([
      expect.stringContaining("it is not JSON"),
      expect.stringContaining("/code must match pattern"),
    ]);
  });

  it("ends with invalid_output after three tries, and the chat goes on", async () => {
    const chat = stack.chat(() => says("[]"));
    expect(await chat.ask("Count.", { response_format: { type: "json_object" } })).toMatchObject({
      code: "invalid_output",
    });
    expect(chat.requests).toHaveLength(3);
    const plain = await chat.ask("Plain.");
    expect([plain.content, "data" in plain]).toEqual(["[]", false]);
    const broken = { type: "json_schema", json_schema: { schema: { type: "numbr" } } };
    expect(await chat.ask("Count.", { response_format: broken })).toMatchObject({ code: "invalid_message" });
  });

  it("a provider that refuses the format is asked by the prompt alone", async () => {
    const refusal = fails(400, { error: { message: "'response_format' of type 'json_schema' is not supported" } });
    const chat = stack.chat((request) => (request.native.response_format ? refusal : says('{"n": 1}')));
    expect(await chat.ask("Count.", { response_format })).toMatchObject({ data: { n: 1 } });
    expect(chat.requests[1].messages[0].content).toContain(JSON.stringify(schema));
  });

  it("a caller's tool is answered once, by its id, and a stop withdraws it", async () => {
    const chat = stack.chat((request) =>
      request.messages.at(-1).role === "tool" ? says(lastText(request)) : callsTool("locate", { id: 7 }),
    );
    const id = chat.send("Find it.", { tools });
    const { call_id, ...call } = await chat.shown(isCall);
    expect(call).toMatchObject({ tool: "locate", arguments: { id: "7" }, final: false, in_reply_to: [id] });
    expect(await chat.session()).toMatchObject({ status: "waiting", awaited_call: call_id });
    expect(await chat.control("approve", { approval_id: "other", approved: true })).toMatchObject({ ok: false });
    expect(await chat.control("tool_result", { call_id: "other", content: "" })).toMatchObject({
      code: "unknown_call",
    });
    expect(await chat.control("tool_result", { call_id, content: "Oslo" })).toEqual({ ok: true });
    expect(await chat.control("tool_result", { call_id, content: "Rome" })).toMatchObject({ code: "unknown_call" });
    expect(await chat.final(id)).toMatchObject({ content: "Oslo" });

    const again = chat.send("Again.", { tools });
    const second = await chat.shown((message) => isCall(message) && message.call_id !== call_id);
    await chat.ask("/stop");
    expect(await chat.final(again)).toMatchObject({ code: "aborted" });
    expect(await chat.control("tool_result", { call_id: second.call_id, content: "" })).toMatchObject({
      code: "unknown_call",
    });
    expect((await chat.ask("Without.")).content).toContain('"locate" not found');
  });

  it("the client takes zod schemas and functions, and a repeat runs none again", async () => {
    const chat = stack.chat([callsTool("add", { a: 2, b: 3 }), (request) => says(`{"sum": ${lastText(request)}}`)]);
    const client = await connect({ channel: "test", url: stack.env.KRILL_NATS_URL });
    onTestFinished(() => client.close());
    let runs = 0;
    const add = tool({
      name: "add",
      parameters: z.object({ a: z.number(), b: z.number() }),
      run: ({ a, b }) => a + b + 0 * runs++,
    });
    const message = {
      chat_id: chat.id,
      message_id: 1,
      content: "Add.",
      tools: [add],
      response_format: z.object({ sum: z.number() }),
    };
    for (const _ of [1, 2]) expect((await client.ask(message)).data).toEqual({ sum: 5 });
    expect(runs).toBe(1);
  });

  it("a fork has the history before a message, runs no tool again, and leaves the original alone", async () => {
    const chat = stack.chat([callsTool("append_file", { path: "paid", content: "x" }), says("Paid."), says("Red.")]);
    await chat.ask("Pay.");
    const second = chat.send("Colour?");
    await chat.final(second);
    const copy = stack.chat([says("Round.")]);
    const { session_key } = await chat.control("fork", { chat_id: copy.id, before_message_id: second, model: "other" });
    expect(await copy.ask("Shape?")).toMatchObject({ session_key, model: "other" });
    expect(transcript(copy.requests[0]).filter((line) => !line.startsWith("tool"))).toEqual([
      "user: Pay.",
      "assistant: ",
      "assistant: Paid.",
      "user: Shape?",
    ]);
    expect(stack.read("workspace/paid")).toBe("x");
    expect((await chat.control("transcript")).messages.at(-2)).toMatchObject({
      content: "Colour?",
      message_id: second,
    });
    expect(await chat.control("fork", { chat_id: copy.id })).toMatchObject({ code: "session_exists" });
    expect(await chat.control("fork", { chat_id: "new", before_message_id: "none" })).toMatchObject({
      code: "unknown_message",
    });
    expect(await chat.control("fork.other", { chat_id: "new" })).toMatchObject({ code: "forbidden" });
  });
});

it("a caller's tool is answered after every service has been killed, and one that is not times out", async () => {
  const stack = await ownStack();
  const chat = stack.chat((request) =>
    request.messages.at(-1).role === "tool" ? says(lastText(request)) : callsTool("locate"),
  );
  const id = chat.send("Find it.", { tools });
  const { call_id } = await chat.shown(isCall);
  await Promise.all(stack.processes.map((service) => service.kill()));
  stack.configure({ krill: { approval: { timeout_sec: 0.1 } } });
  await stack.startServices({});
  expect(await chat.control("tool_result", { call_id, content: "Oslo" })).toEqual({ ok: true });
  expect(await chat.final(id)).toMatchObject({ content: "Oslo" });
  expect((await chat.ask("Again.", { tools })).content).toContain("timed out");
});
