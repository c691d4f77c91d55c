import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { CompletionReader } from "./reader.ts";

function read(...pieces: string[]) {
  const reader = new CompletionReader([], undefined, () => {});
  for (const piece of pieces) reader.push(piece);
  return reader.finish();
}

const event = (payload) => `data: ${JSON.stringify(payload)}\n\n`;
const delta = (fields) => event({ choices: [{ delta: fields }] });
const end = (finish_reason = "stop") => event({ choices: [{ delta: {}, finish_reason }] });
const whole = (message, finish_reason = "stop") => JSON.stringify({ choices: [{ message, finish_reason }] });
const call = (id, name, args, index?) => ({ id, index, function: { name, arguments: args } });

describe("streamed tool calls", () => {
  it.each([
    ["no index", [call("1", "a", '{"x"'), call(null, null, ":1}"), call("2", "b", "{}")]],
    ["neither index nor id", [call("", "a", '{"x":1}'), call("", "b", "{}")]],
    ["one index for all", [call("1", "a", '{"x":1}', 0), call("2", "b", "{}", 0)]],
    ["one id for all", [call("exec:2", "a", '{"x":1}', 0), call("exec:2", "b", "{}", 1)]],
    ["one id and no index", [call("exec:2", "a", '{"x":1}'), call("exec:2", "b", "{}")]],
    ["interleaved pieces", [call("1", "a", '{"x"', 0), call("2", "b", "{}", 1), call(null, null, ":1}", 0)]],
    [
      "id and name on every piece",
      [call("1", "a", '{"x"', 0), call("1", "a", ":1}", 0), call("1", "a", "", 0), call("2", "b", "{}", 1)],
    ],
  ])("stay two calls with %s", (_, fragments) => {
    const reply = read(...fragments.map((fragment) => delta({ tool_calls: [fragment] })), end());
    expect(reply.tool_calls.map((one) => one.function)).toEqual([
      { name: "a", arguments: '{"x":1}' },
      { name: "b", arguments: "{}" },
    ]);
    expect(new Set(["", ...reply.tool_calls.map(({ id }) => id)]).size).toBe(3);
    expect(reply.finish_reason).toBe("tool_calls");
  });

  it("are marked truncated and left unrepaired when the output limit cuts them", () => {
    const reply = read(delta({ tool_calls: [call("1", "a", '{"content":"hal')] }), end("length"));
    expect(reply).toMatchObject({
      finish_reason: "truncated",
      tool_calls: [{ function: { arguments: '{"content":"hal' } }],
    });
  });
});

describe("a stream", () => {
  it("reads the same wherever the network splits it", () => {
    const usage = { prompt_tokens: 2, completion_tokens: 3 };
    const stream = [
      ": hello\n\n",
      event({ choices: [] }),
      delta({ content: "a\u2028b" }),
      end(),
      event({ choices: [], usage }),
    ]
      .join("")
      .replaceAll("\n", "\r\n");
    fc.assert(
      fc.property(fc.array(fc.nat(stream.length)), (cuts) => {
        const starts = [0, ...cuts.sort((a, b) => a - b)];
        const reply = read(...starts.map((start, index) => stream.slice(start, starts[index + 1])));
        expect(reply).toMatchObject({ content: "a\u2028b", usage: { total_tokens: 5 } });
      }),
      { seed: 1 },
    );
  });

  it("joins the pieces of a signed reasoning block", () => {
    const piece = (fields) => delta({ reasoning_details: [{ type: "reasoning.text", index: 0, ...fields }] });
    const reply = read(piece({ text: "Let me " }), piece({ text: "see." }), piece({ signature: "sig" }), end());
    expect(reply.reasoning_details).toEqual([
      { type: "reasoning.text", index: 0, text: "Let me see.", signature: "sig" },
    ]);
  });

  it.each([
    [event({ choices: [], error: { code: 429, message: "Later" } }), "rate_limit"],
    [event({ choices: [{ error: { message: "Provider returned error" } }] }), "server_error"],
    ['event: error\ndata: {"message":"prompt is too long"}\n\n', "context_overflow"],
    [end("error"), "server_error"],
    ["data: {broken\n\ndata: [DONE]\n\n", "server_error"],
    ["", "network"],
  ])("fails after text when it goes on with %j", (tail, kind) => {
    expect(() => read(delta({ content: "Hi" }), tail)).toThrow(expect.objectContaining({ kind }));
  });
});

describe("a whole reply", () => {
  it("may be empty", () => {
    expect(read(whole({ content: null }))).toMatchObject({ content: "", tool_calls: [], finish_reason: "stop" });
  });

  it("keeps reasoning and thought signatures out of the answer", () => {
    const extra_content = { google: { thought_signature: "sig" } };
    const reply = read(
      whole({ reasoning_content: "Hm", tool_calls: [{ ...call("1", "a", { x: 1 }), extra_content }] }),
    );
    expect(reply).toMatchObject({ content: "", reasoning_content: "Hm" });
    expect(reply.tool_calls).toMatchObject([{ extra_content, function: { arguments: '{"x":1}' } }]);
  });

  it("may hold its text in parts", () => {
    const content = [
      { type: "thinking", thinking: [] },
      { type: "text", text: "Hi" },
    ];
    expect(read(whole({ content })).content).toBe("Hi");
  });

  it("is a refusal when a filter left nothing of it", () => {
    expect(() => read(whole({}, "content_filter"))).toThrow(expect.objectContaining({ kind: "content_refused" }));
  });
});
