import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { reportProgress } from "./progress.ts";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.runAllTimers().useRealTimers());

function call() {
  const sent: unknown[] = [];
  const turn = { id: "turn", attempts: 1, iteration: 0, answers: ["m1"] };
  const origin = { context: { channel: "web", chat_id: "c" }, route: { sessionKey: "key" } };
  const env = { newId: () => "id", now: () => 0 };
  const session = { turn, origin, env, state: { turn }, draft: { events: [] as any[] } };
  const activation = {
    session,
    services: { bus: { delta: (_channel, { attempt, seq, text }) => sent.push([attempt, seq, text]) } },
    flushEvents: () => sent.push(...session.draft.events.splice(0).map(({ event }) => event.payload)),
  };
  const cancel = new AbortController();
  const progress = reportProgress(activation as any, cancel.signal);
  const write = (text, attempt = 1) => progress.onDelta({ attempt, text, reasoning: "" });
  return { sent, progress, write, cancel };
}

it("sends the first piece at once, joins the rest, and counts every byte", async () => {
  const { sent, progress, write } = call();
  for (const piece of ["a", "b", "c"]) write(piece);
  expect(sent).toEqual([[1, 0, "a"]]);

  await vi.advanceTimersByTimeAsync(50);
  write("é");
  progress.flush();

  expect(sent).toEqual([[1, 0, "a"], [1, 1, "bc"], { ContentDeltaLen: 5, ReasoningDeltaLen: 0 }, [1, 2, "é"]]);
});

it("shows no more of a call once it is cancelled", () => {
  const { sent, progress, write, cancel } = call();
  for (const piece of ["a", "b"]) write(piece);

  cancel.abort();
  progress.flush();

  expect(sent).toEqual([[1, 0, "a"]]);
});

it("never sends half a character", async () => {
  const { sent, write } = call();
  for (const piece of "😀a😀b".split("")) {
    write(piece);
    await vi.advanceTimersByTimeAsync(1);
  }

  expect(sent.map(([, , text]: any) => text)).toEqual(["😀", "a", "😀", "b"]);
});
