import { describe, expect, it } from "vitest";
import { message, testSession } from "../../../test/support/session.ts";
import type { Session } from "./session.ts";

describe("a draft", () => {
  it("is not there while nothing has changed, whatever has arrived", () => {
    const session = testSession();
    session.receive([message("m1")]);
    expect(session.takeDraft()).toBeUndefined();
  });

  it.each<[string, (session: Session) => unknown]>([
    ["a field deep in the state", ({ state }) => Object.assign(state.preferences, { model: "other" })],
    ["the history", (session) => session.append({ role: "user", content: "hi" })],
    ["what is visible", (session) => session.forget(0)],
    ["the mailbox", (session) => session.take(session.mailbox[0])],
    ["the outbox", (session) => session.effect({ kind: "clear_timer", timer: "t" })],
    ["the format", (session) => Object.assign(session, { format: 2 })],
  ])("is there once after a change to %s", (_, change) => {
    const session = testSession();
    session.receive([message("m1")]);
    change(session);
    expect([session.takeDraft(), session.takeDraft()]).toEqual([expect.any(Object), undefined]);
  });

  it("rolls back what is stored by position, and what is not by leaving it out", () => {
    const session = testSession();
    for (const content of "ab") session.append({ role: "user", content });
    session.takeDraft();
    session.append({ role: "user", content: "c" });
    session.rollBack(1);
    expect(session.takeDraft()).toMatchObject({ keep: 1, appended: [] });
    expect(session.history).toMatchObject([{ content: "a" }]);
  });
});

it("an item that cannot be read keeps its place in Redis, and the others theirs", () => {
  const session = testSession();
  const [first, second] = [message("m1"), message("m2")];
  session.receive([first, undefined, second]);

  session.take(first);
  expect([session.takeDraft()?.taken, session.known]).toEqual([[0], 2]);
  session.take(second);
  expect([session.takeDraft()?.taken, session.known]).toEqual([[1], 1]);
});
