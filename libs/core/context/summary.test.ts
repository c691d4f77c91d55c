import { afterEach, expect, it, vi } from "vitest";
import { parseSettings } from "#core/config";
import { messageTokens, needsSummary, summarize } from "./index.ts";

afterEach(() => vi.useRealTimers());

const chat = (length) =>
  Array.from({ length }, (_, n) => ({ role: n % 2 ? "assistant" : "user", content: `line ${n}.` }));

async function run(fields, reply = (n) => `summary ${n}`) {
  const prompts = [];
  const ask = async (prompt, signal) => reply(prompts.push(prompt), signal);
  return { prompts, outcome: await summarize({ summary: "", contextWindow: 8000, maxTokens: 1000, ask, ...fields }) };
}

it("is due by the number of messages or by the share of the budget", () => {
  const { config } = parseSettings({}, { home: "/home/krill" });
  const due = (messages, historyTokens) => needsSummary({ messages, historyTokens, historyBudget: 1000, config });
  expect([due(20, 750), due(21, 1), due(6, 751), due(4, 9999)]).toEqual([false, true, true, false]);
});

it("has nothing to do for a short history", async () => {
  expect(await run({ history: chat(4) })).toEqual({ prompts: [], outcome: undefined });
});

it("covers the earlier summary and all but the last messages in one call", async () => {
  const { prompts, outcome } = await run({ history: chat(9), summary: "Her name is Ann." });
  expect(outcome).toEqual({ summary: "summary 1", cut: 4, omittedOversized: false });
  expect(prompts).toEqual([expect.stringMatching(/Her name is Ann\..*user: line 0.*assistant: line 3\.$/s)]);
});

it("summarises a longer history in halves, and merges them with the earlier summary", async () => {
  const { prompts, outcome } = await run({ history: chat(22), summary: "Her name is Ann." });
  expect(prompts[1]).toMatch(/CONVERSATION:\nuser: line 8\./);
  expect(prompts[2]).toMatch(/Her name is Ann\.\s+summary 1\s+summary 2$/);
  expect(outcome?.summary).toBe("summary 3");
});

it("leaves out oversized messages, and notes that", async () => {
  const history = [{ role: "user", content: "x".repeat(9000) }, ...chat(8)];
  const { prompts, outcome } = await run({ history });
  expect(prompts.join()).not.toMatch(/xxx/);
  expect(outcome).toMatchObject({ omittedOversized: true, summary: expect.stringContaining("too large") });
});

it.each([
  ["[Note: some messages were too large and are omitted from this summary.]", "too large"],
  ["[Note: the oldest messages are omitted from this summary.]", "oldest messages"],
  ["[Emergency compression dropped 6 oldest messages due to context limit]", "oldest messages"],
])("goes on saying what an earlier summary lacked: %s", async (note, words) => {
  const { outcome } = await run({ history: chat(9), summary: `Her name is Ann.\n${note}` });
  expect(outcome?.summary.split("\n")).toEqual(["summary 1", expect.stringContaining(words)]);
});

it("keeps every prompt and the summary inside the window, however long the history and the answers", async () => {
  const { prompts, outcome } = await run({ history: chat(100_000), summary: "старое ".repeat(3000) }, () =>
    "y".repeat(50_000),
  );
  expect(Math.max(...prompts.map((content) => messageTokens({ role: "user", content })))).toBeLessThan(7000);
  expect(prompts.length).toBeLessThan(20);
  expect(outcome?.cut).toBe(99_996);
  expect(outcome?.summary.length).toBeLessThan(4000);
});

it("tries three times, and gives nothing for errors and blank answers", async () => {
  const flaky = (good) => (n) => (n === good ? "fine" : n === 1 ? Promise.reject(new Error("500")) : " ");
  const [third, fourth] = await Promise.all([run({ history: chat(8) }, flaky(3)), run({ history: chat(8) }, flaky(4))]);
  expect(third.outcome?.summary).toBe("fine");
  expect(fourth.outcome).toBeUndefined();
});

it("gives up on a silent model after two minutes", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout"] });
  const pending = run(
    { history: chat(8) },
    (_, signal) => new Promise((_, reject) => signal.addEventListener("abort", reject)),
  );
  await vi.advanceTimersByTimeAsync(120_000);
  expect(await pending).toEqual({ prompts: [expect.any(String)], outcome: undefined });
});
