import { describe, expect, it } from "vitest";
import { AnswerText } from "./answer-text.ts";

const delta = (attempt: number, text: string) => ({ kind: "delta", turn_id: "t", attempt, text });
const reply = (content: string) => ({ kind: "reply", content });
const message = (content: string) => ({ kind: "message", content });
const part = (content: string) => ({ ...message(content), raw: { message_kind: "part" } });

describe("the text of an OpenAI answer", () => {
  it.each([
    ["does not repeat a reply that was streamed", [delta(1, "a"), delta(1, " b"), reply("a b")], "a b"],
    ["completes a stream whose last deltas were lost", [delta(1, "a"), reply("a b")], "a b"],
    [
      "sets a new attempt apart",
      [delta(1, "Let me look."), delta(2, "Milk."), reply("Milk.")],
      "Let me look.\n\nMilk.",
    ],
    ["adds a reply that differs from the stream", [delta(1, "draft"), reply("final")], "draft\n\nfinal"],
    ["joins the parts of a long reply", [message("note"), part("ab"), part("cd"), reply("ef")], "note\n\nabcdef"],
    ["does not repeat the pieces of a split reply", [delta(1, "a | b"), message("a"), reply("b")], "a | b"],
  ])("%s", (_name, items: any[], text) => {
    const answer = new AnswerText();
    expect(items.map((item) => answer.add(item)).join("")).toBe(text);
  });
});
