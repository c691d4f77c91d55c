import fc from "fast-check";
import { describe, expect, it } from "vitest";
import {
  compressionNote,
  fitRequest,
  historyTokens,
  messageTokens,
  planCompression,
  safeBoundary,
  sanitize,
  TokenCalibration,
  toolTokens,
  trimSubTurn,
} from "./index.ts";

const user = (content = "question") => ({ role: "user", content });
const answer = (content = "answer") => ({ role: "assistant", content });
const call = (id, name = "exec", args = "{}") => ({ id, type: "function", function: { name, arguments: args } });
const calls = (...tool_calls) => ({ role: "assistant", content: "", tool_calls });
const result = (tool_call_id, content = "done") => ({ role: "tool", content, tool_call_id });
const round = (id, size) => [calls(call(id)), result(id, "x".repeat(size))];
const shaped = (roles) => [...roles].map((letter) => ({ u: user, a: answer, t: result })[letter]());

const anyText = fc.constantFrom("", "ok", "\ud83d", "😀".repeat(400), '{"a":"\\ud83d"}', '{"a":', "[1]", "a.b");
const anyId = fc.constantFrom("", "a", "b", "a_1", "call_1");
const anyHistory = fc.array(
  fc.oneof(
    anyText.map(user),
    anyText.map(answer),
    anyText.map((content) => ({ role: "system", content })),
    fc.tuple(anyId, anyText).map(([id, text]) => result(id, text)),
    fc
      .array(fc.tuple(anyId, anyText, anyText), { maxLength: 3 })
      .map((all) => calls(...all.map((parts) => call(...parts)))),
  ),
  { maxLength: 25 },
);

function expectAcceptable(messages) {
  const asked = messages.flatMap(({ tool_calls = [] }) => tool_calls);
  expect(new Set(asked.map(({ id }) => id).filter(Boolean)).size).toBe(asked.length);
  expect(messages.filter(({ role }) => role === "tool")).toHaveLength(asked.length);
  messages.forEach(({ tool_calls = [] }, index) => {
    const following = messages.slice(index + 1, index + 1 + tool_calls.length);
    expect(following.map(({ tool_call_id }) => tool_call_id)).toEqual(tool_calls.map(({ id }) => id));
  });
  for (const { function: fn } of asked) {
    expect(fn.name).toMatch(/^[\w-]{1,64}$/);
    expect(JSON.parse(fn.arguments).constructor).toBe(Object);
    expect(fn.arguments).not.toContain("ud83d");
  }
  expect(JSON.stringify(messages)).not.toMatch(/(?<!\\)\\ud83d/);
}

describe("sanitize", () => {
  it("makes any history acceptable to a provider, and leaves the original alone", () => {
    fc.assert(
      fc.property(anyHistory, (history) => {
        const before = structuredClone(history);
        expectAcceptable(sanitize(history));
        expect(history).toEqual(before);
      }),
    );
  });

  it("sends earlier turns the same way as the history grows", () => {
    fc.assert(
      fc.property(anyHistory, anyHistory, (earlier, later) => {
        const sent = sanitize([...earlier, answer()]);
        expect(sanitize([...earlier, answer(), ...later]).slice(0, sent.length)).toEqual(sent);
      }),
    );
  });

  it("keeps each result with its call when ids are repeated or missing", () => {
    const sent = sanitize([
      user(),
      calls(call("x"), call("x"), call("")),
      result("x", "1"),
      result("x", "2"),
      result("", "3"),
    ]);
    expect(sent.slice(2)).toEqual([result("x", "1"), result("x_1", "2"), result("call_2", "3")]);
  });

  it("fills a missing result, moves a late one and drops a stray", () => {
    const sent = sanitize([user(), calls(call("a"), call("b")), user("steer"), result("b"), result("stray")]);
    expect(sent.slice(2)).toEqual([result("a", expect.stringContaining("interrupted")), result("b"), user("steer")]);
  });

  it("drops empty answers and calls that answer nobody", () => {
    expect(sanitize([...round("a", 1), user(), answer(" ")])).toEqual([user()]);
  });

  it("sends a provider's own fields back unchanged", () => {
    const signed = {
      ...calls({ ...call("a"), extra_content: { google: { thought_signature: "s" } } }),
      reasoning_content: "why",
    };
    expect(sanitize([user(), signed, result("a")])[1]).toEqual(signed);
  });
});

describe("token estimates", () => {
  it("count code points of text, bytes of calls and a flat rate for media", () => {
    expect(messageTokens({ ...user("😀".repeat(13)), media: ["m"] })).toBe(10 + 256);
    expect(messageTokens(calls(call("é", "read", "{}")))).toBe(Math.floor(((12 + 2 + 8 + 4 + 2) * 2) / 5));
    expect(messageTokens({ role: "system", content: "abc", system_parts: [{ text: "abc" }] })).toBe(14);
    expect(toolTokens([{ type: "function", function: { name: "abc", description: "é", parameters: {} } }])).toBe(10);
  });

  it("follow what each model reports, and ignore nonsense", () => {
    const calibration = new TokenCalibration();
    for (const reported of [undefined, 0, 3, 1e9, Number.NaN]) calibration.observe("m", 1000, reported);
    expect(calibration.factor("m")).toBe(1);
    for (let turn = 0; turn < 8; turn++) calibration.observe("m", 1000, 2000);
    expect(calibration.factor("m")).toBeCloseTo(2);
    expect(calibration.factor("other")).toBe(1);
  });
});

describe("cutting at Turns", () => {
  it.each([
    ["uauaua", 3, 2],
    ["uaaaua", 2, 4],
    ["uaaaaa", 3, 0],
    ["aaaaaa", 3, 3],
    ["ua", -1, 0],
    ["ua", 5, 2],
  ])("moves a cut in %s from %d to %d", (roles, target, boundary) => {
    expect(safeBoundary(shaped(roles), target)).toBe(boundary);
  });

  it.each([
    ["uu", undefined],
    ["uatata", undefined],
    ["uauaua", 2],
    ["uauatuau", 5],
    ["aaua", 2],
    ["atattt", 2],
  ])("compresses %s by %s", (roles, drop) => {
    expect(planCompression(shaped(roles))?.drop).toBe(drop);
  });

  it("never compresses into a running turn that was steered", () => {
    expect(planCompression(shaped("uauatuatuatu"), 2)).toEqual({ drop: 2 });
  });

  it("adds repeated compression notes up", () => {
    expect(compressionNote(compressionNote("So far.", 4), 6)).toBe(
      "So far.\n\n[Emergency compression dropped 10 oldest messages due to context limit]",
    );
  });
});

describe("fitRequest", () => {
  it("leaves out no more old Turns than it must", () => {
    const history = [user("x".repeat(500)), answer(), user(), answer(), user("now")];
    expect(fitRequest(history, 100, 4)).toEqual({ messages: history.slice(2), fits: true });
  });

  it("shrinks a huge result with a marker, and spares a small one", () => {
    const { messages } = fitRequest([user(), ...round("a", 50), ...round("b", 2_000_000)], 1000, 0);
    expect(messages[2]?.content).toHaveLength(50);
    expect(messages[4]?.content).toMatch(/^x{2000,}\n\[truncated: \d+ more/);
  });

  it("drops the turn's oldest rounds before what the user said", () => {
    const history = [user(), ...round("a", 900), user("steer"), ...round("b", 900), ...round("c", 900)];
    expect(fitRequest(history, 140, 0).messages.map((message) => message.tool_call_id ?? message.content)).toEqual([
      "question",
      "steer",
      "",
      "c",
    ]);
  });

  it("shrinks a SubTurn's result, but never a person's message", () => {
    expect(fitRequest([user(), user(`[SubTurn Result] ${"x".repeat(9000)}`)], 500, 0).messages[1]?.content).toContain(
      "truncated",
    );
    expect(fitRequest([user("x".repeat(9000))], 500, 0).fits).toBe(false);
  });

  it("keeps the newest message whole and the newest round, whatever the history and the budget", () => {
    const size = fc.oneof(fc.nat(300), fc.nat(3000));
    const step = fc.oneof(
      size.map((length) => [user("u".repeat(length + 1))]),
      fc
        .array(fc.tuple(size, size), { minLength: 1, maxLength: 3 })
        .map((sizes) => [
          calls(
            ...sizes.map(([length], id) =>
              call(`${id}`, "write", JSON.stringify({ path: "a", text: "😀\n".repeat(length) })),
            ),
          ),
          ...sizes.map(([, length], id) => result(`${id}`, "r".repeat(length))),
        ]),
    );
    fc.assert(
      fc.property(
        anyHistory,
        fc.array(step, { maxLength: 8 }),
        fc.integer({ min: 0, max: 8000 }),
        (earlier, steps, budget) => {
          const opening = user("now");
          const history = sanitize([...earlier, answer(), opening, ...steps.flat()]);
          const own = history.slice(history.indexOf(opening));
          const { messages, fits } = fitRequest(history, budget, history.indexOf(opening));

          const newest = own.findLast(({ role }) => role === "user");
          expect(messages.findLast(({ role }) => role === "user")).toBe(newest);
          const lastRound = own.findLast(({ tool_calls }) => tool_calls)?.tool_calls ?? [];
          expect(messages.map(({ tool_call_id }) => tool_call_id)).toEqual(
            expect.arrayContaining(lastRound.map(({ id }) => id)),
          );
          expect(fits).toBe(historyTokens(messages) <= budget);
          // Cut to the least that is useful, all the rest takes no more than this.
          if (budget > messageTokens(newest) + 1500) expect(fits).toBe(true);
          expectAcceptable(messages);
        },
      ),
      { numRuns: 150 },
    );
  });
});

describe("trimSubTurn", () => {
  const history = [user("task"), ...round("a", 100), ...round("b", 100), ...round("c", 100)];

  it("drops whole rounds, oldest first", () => {
    expect(trimSubTurn(history, 50, 210)).toEqual([user("task"), ...history.slice(3)]);
    expect(trimSubTurn(history, 50, -1)).toEqual(history);
  });

  it("keeps the task and the newest round whatever the limit", () => {
    expect(trimSubTurn(history, 1, 1)).toEqual([user("task"), ...round("c", 100)]);
  });

  it("drops several rounds at once, so that the next requests start alike", () => {
    const long = (count) => [user("task"), ...Array.from({ length: count }, (_, id) => round(`${id}`, 1)).flat()];
    expect(new Set([25, 26, 29].map((count) => trimSubTurn(long(count), 50, -1)[2].tool_call_id))).toEqual(
      new Set(["5"]),
    );
  });
});
