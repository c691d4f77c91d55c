// A stand-in that accepts everything would prove nothing. Each case spoils one thing in a request that is accepted.
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { callsTool, type ScriptedModel, scriptedModel, thinks } from "../scripted-model.ts";

let model: ScriptedModel;
beforeAll(async () => {
  model = await scriptedModel(() => thinks("Hm.", callsTool("f")));
});
afterAll(() => model.close());

interface Request {
  path: string;
  headers: Record<string, string>;
  body: any;
}
type Case = [what: string, spoil: (body: any, request: Request) => unknown, status: number, says: string];

async function post({ path, headers, body }: Request) {
  const response = await fetch(model.url + path, { method: "POST", headers, body: JSON.stringify(body) });
  return { status: response.status, text: await response.text() };
}

/** The value of the last field of this name in the answer to `request`. */
async function fieldOf(request: Request, name: string) {
  return [...(await post(request)).text.matchAll(new RegExp(`"${name}":"([^"]+)"`, "g"))].at(-1)?.[1];
}

function refuses(accepted: () => Request | Promise<Request>, cases: Case[]) {
  it.each(cases)("refuses %s", async (_what, spoil, status, says) => {
    const request = structuredClone(await accepted());
    expect(await post(request)).toMatchObject({ status: 200 });
    spoil(request.body, request);
    expect(await post(request)).toEqual({ status, text: expect.stringContaining(says) });
  });
}

const bearer = { authorization: "Bearer key" };
const user = { role: "user", content: "Hi" };
const schema = { type: "object", properties: {} };
const set = (fields: object) => (body: any) => Object.assign(body, fields);
const noHeaders = (_body: any, request: Request) => Object.assign(request, { headers: {} });

describe("chat completions", () => {
  const call = { id: "call_1", type: "function", function: { name: "f", arguments: "{}" } };
  const round = (id: string) => [
    user,
    { role: "assistant", content: null, tool_calls: [{ ...call, id }] },
    { role: "tool", tool_call_id: id, content: "ok" },
  ];
  const tools = [{ type: "function", function: { name: "f", parameters: schema } }];
  const body = { model: "gpt-5.6-sol", reasoning_effort: "none", tools, messages: round("call_1") };
  const mistral = { model: "mistral-medium-latest" };
  refuses(
    () => ({ path: "/chat/completions", headers: bearer, body }),
    [
      ["no key", noHeaders, 401, "authentication"],
      ["an unknown field", set({ thinking: {} }), 400, "Unknown parameter: 'thinking'"],
      ["tools on GPT-5.6 while it reasons", set({ reasoning_effort: undefined }), 400, "Function tools"],
      ["too much output", set({ model: "gpt-4o", reasoning_effort: undefined, max_tokens: 32768 }), 400, "16384"],
      ["another maker's call id on Mistral", set(mistral), 400, "length of 9"],
      [
        "a user after a tool on Mistral",
        set({ ...mistral, messages: [...round("abcdefghi"), user] }),
        400,
        "after role",
      ],
      ["a call without reasoning on DeepSeek", set({ model: "deepseek-v4-pro" }), 400, "reasoning_content"],
    ],
  );
});

describe("Responses", () => {
  async function accepted() {
    const body = {
      model: "gpt-5.6-sol",
      store: false,
      include: ["reasoning.encrypted_content"],
      input: [user] as any[],
    };
    const request = { path: "/responses", headers: bearer, body };
    body.input.push(
      { type: "reasoning", summary: [], encrypted_content: await fieldOf(request, "encrypted_content") },
      { type: "function_call", call_id: "c", name: "f", arguments: "{}" },
      { type: "function_call_output", call_id: "c", output: "ok" },
    );
    return request;
  }
  refuses(accepted, [
    ["a temperature", set({ temperature: 0.7 }), 400, "'temperature' is not supported"],
    ["a call without output", ({ input }) => input.pop(), 400, "No tool output found"],
    ["reasoning without its content", ({ input }) => delete input[1].encrypted_content, 404, "not persisted"],
    ["another model's reasoning", set({ model: "gpt-5-mini" }), 400, "invalid_encrypted_content"],
    ["a reference", ({ input }) => input.push({ type: "item_reference", id: "msg_1" }), 404, "not persisted"],
  ]);
});

describe("Anthropic Messages", () => {
  const headers = { "x-api-key": "key", "anthropic-version": "2023-06-01" };
  const marked = { type: "text", text: "word ".repeat(1000), cache_control: { type: "ephemeral" } };
  async function accepted() {
    const body = { model: "claude-opus-5-5", max_tokens: 4096, system: "Be brief.", messages: [user] as any[] };
    const request = { path: "/messages", headers, body };
    const thinking = { type: "thinking", thinking: "", signature: await fieldOf(request, "signature") };
    body.messages.push(
      { role: "assistant", content: [thinking, { type: "tool_use", id: "c", name: "f", input: {} }] },
      { role: "user", content: [{ type: "tool_result", tool_use_id: "c", content: "ok" }] },
    );
    return request;
  }
  const haiku = (budget_tokens: number) =>
    set({ model: "claude-haiku-4-5", thinking: { type: "enabled", budget_tokens } });
  refuses(accepted, [
    ["no version", (_body, { headers }) => delete headers["anthropic-version"], 400, "header is required"],
    ["text before a result", ({ messages }) => messages.splice(2, 0, user), 400, "immediately after"],
    ["empty text", ({ messages }) => messages[2].content.push({ type: "text", text: "" }), 400, "non-empty"],
    [
      "changed thinking",
      ({ messages }) => set({ thinking: "No." })(messages[1].content[0]),
      400,
      "Invalid `signature`",
    ],
    ["a changed prefix", set({ system: "Be long." }), 400, "bound to a different conversation"],
    ["a budget as large as the output", haiku(4096), 400, "must be greater"],
    ["a round without thinking", (body) => haiku(1024)(body).messages[1].content.shift(), 400, "must start with"],
    ["five breakpoints", ({ messages }) => messages[2].content.push(...Array(5).fill(marked)), 400, "maximum of 4"],
  ]);

  it("accepts a changed prefix if it may drop the thinking", async () => {
    const { path, body } = await accepted();
    const thinking = { type: "adaptive", block_binding: { prefix_mismatch_behavior: "drop_block" } };
    const beta = { ...headers, "anthropic-beta": "thinking-binding-controls-2026-08-01" };
    expect((await post({ path, headers: beta, body: { ...body, system: "Be long.", thinking } })).status).toBe(200);
  });

  it("reads from the cache only what a breakpoint wrote", async () => {
    const cached = async (block: object) => {
      const body = { model: "claude-opus-5-5", max_tokens: 9, system: [block], messages: [user] };
      return JSON.parse((await post({ path: "/messages", headers, body })).text).usage.cache_read_input_tokens > 0;
    };
    const plain = { ...marked, cache_control: undefined };
    const hits: boolean[] = [];
    for (const block of [plain, plain, marked, marked, { ...marked, text: `A ${marked.text}` }])
      hits.push(await cached(block));
    expect(hits).toEqual([false, false, false, true, false]);
  });
});

describe("Gemini", () => {
  async function accepted() {
    const body = { contents: [{ role: "user", parts: [{ text: "Hi" }] }] as any[] };
    const path = "/models/gemini-3.1-pro-preview:streamGenerateContent?alt=sse";
    const request = { path, headers: { "x-goog-api-key": "key" }, body };
    const thoughtSignature = await fieldOf(request, "thoughtSignature");
    body.contents.push(
      { role: "model", parts: [{ functionCall: { name: "f", args: {} }, thoughtSignature }] },
      { role: "user", parts: [{ functionResponse: { name: "f", response: {} } }] },
    );
    return request;
  }
  const closed = { name: "f", parameters: { ...schema, additionalProperties: false } };
  refuses(accepted, [
    ["no key", noHeaders, 403, "PERMISSION_DENIED"],
    ["a schema outside its subset", set({ tools: [{ functionDeclarations: [closed] }] }), 400, "additionalProperties"],
    ["an unsigned call", ({ contents }) => delete contents[1].parts[0].thoughtSignature, 400, "missing a thought_"],
    [
      "a foreign signature",
      ({ contents }) => set({ thoughtSignature: "eA==" })(contents[1].parts[0]),
      400,
      "Corrupted",
    ],
    ["a call that opens the history", ({ contents }) => contents.shift(), 400, "immediately after a user turn"],
  ]);
});

describe("Bedrock Converse", () => {
  const body = {
    toolConfig: { tools: [{ toolSpec: { name: "f", inputSchema: { json: schema } } }] },
    messages: [
      { role: "user", content: [{ text: "Hi" }] },
      { role: "assistant", content: [{ toolUse: { toolUseId: "c", name: "f", input: {} } }] },
      { role: "user", content: [{ toolResult: { toolUseId: "c", content: [{ text: "ok" }] } }] },
    ],
  };
  const path = "/model/us.anthropic.claude-sonnet-4-5-20250929-v1%3A0/converse-stream";
  const thinking = { type: "enabled", budget_tokens: 1024 };
  refuses(
    () => ({ path, headers: bearer, body }),
    [
      ["no key", noHeaders, 403, "Missing Authentication Token"],
      ["calls without tools", set({ toolConfig: undefined }), 400, "toolConfig field must be defined"],
      ["two user messages in a row", ({ messages }) => messages.push(messages[0]), 400, "must alternate"],
      ["a round without thinking", set({ additionalModelRequestFields: { thinking } }), 400, "must start with"],
      ["too much output", set({ inferenceConfig: { maxTokens: 64_001 } }), 400, "64000"],
    ],
  );
});
