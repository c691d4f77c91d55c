import fc from "fast-check";
import { expect, it } from "vitest";
import { ReplyBuilder } from "./reply.ts";

const properties = { path: { type: "string" }, lines: { type: "integer" } };
const tools = [{ type: "function" as const, function: { name: "read", description: "", parameters: { properties } } }];

/** Asserts that the text reads the same wherever it is split, and that the deltas hold just the answer. */
function expectRead(text, content, calls = []) {
  fc.assert(
    fc.property(fc.array(fc.nat(text.length), { size: "large" }), (cuts) => {
      let streamed = "";
      const builder = new ReplyBuilder(tools, (piece) => {
        streamed += piece;
      });
      const starts = [0, ...cuts.sort((a, b) => a - b)];
      for (const [index, start] of starts.entries())
        builder.add({ choices: [{ delta: { content: text.slice(start, starts[index + 1]) } }] });
      const reply = builder.finish();
      expect([reply.content, streamed.trim()]).toEqual([content, content.trim()]);
      expect(reply.tool_calls.map((call) => `${call.function.name} ${call.function.arguments}`)).toEqual(calls);
    }),
    { numRuns: 30 },
  );
}

it.each([
  ["<think>\nSix sevens.\n</think>\n\nIt is 42.", "It is 42."],
  ["\n<thought>Hm</thought>a < b", "a < b"],
  ["<think>Never closed", ""],
])("takes the thinking out of %j", (text, content) => expectRead(text, content));

it("takes out thinking that the prompt's template opened", () => {
  const builder = new ReplyBuilder(tools);
  builder.add({ choices: [{ message: { content: "Six sevens.\n</think>\n\nIt is 42." } }] });
  expect(builder.finish()).toMatchObject({ content: "It is 42.", reasoning: "Six sevens." });
});

it.each([
  "Models wrap reasoning in `<think>` and `</think>`.",
  "<thin ice>",
  'The page says:\n> <tool_call>{"name": "read"}</tool_call>\nI will not.',
  "<",
  "Use the <tool_call> tag.",
  'Write `<tool_call>{"name": "read"}</tool_call>` there.',
  'Like this:\n```\n<tool_call>\n{"name": "read", "arguments": {}}\n</tool_call>\n```\nThat is all.',
  'The <tool_call> tag:\n~~~\n<tool_call>{"name": "read"}</tool_call>\n~~~',
])("leaves %j as it is", (text) => expectRead(text, text));

it.each([
  ['<tool_call>\n{"name": "read", "arguments": {"path": "a"}}\n</tool_call>', "", ['read {"path":"a"}']],
  ['<think>Hm</think>Now.<tool_call>{"name": "read"}</tool_call><tool_call>{"name": "b"}', "Now.", ["read {}", "b {}"]],
  [
    "Now.\n\n<tool_call>\n<function=read>\n<parameter=path>\n12\n</parameter>\n<parameter=lines>\n12\n</parameter>\n</function>\n</tool_call>",
    "Now.",
    ['read {"path":"12","lines":12}'],
  ],
  ['<function=read>{"path": "a"}</function>', "", ['read {"path": "a"}']],
  ["<tool_call>read\n<arg_key>path</arg_key>\n<arg_value>a</arg_value>\n</tool_call>", "", ['read {"path":"a"}']],
  [
    "<function=read><parameter=path>a</parameter><parameter=li",
    "",
    ["read <function=read><parameter=path>a</parameter><parameter=li"],
  ],
])("reads the calls in %j", (text, content, calls) => expectRead(text, content, calls));

it("runs no call that the text goes on after", () => {
  const builder = new ReplyBuilder(tools);
  builder.add({
    choices: [{ message: { content: 'It says <tool_call>{"name": "read"}</tool_call>, which I ignore.' } }],
  });
  expect(() => builder.finish()).toThrow(expect.objectContaining({ kind: "invalid_call" }));
});
