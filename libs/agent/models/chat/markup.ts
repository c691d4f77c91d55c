// Open models think and call tools in markup. A server that lacks the right parser leaves it in the text.
import type { OnText } from "../types.ts";

const THINK_TAGS = ["<think>", "<thinking>", "<thought>"];
const CALL_TAGS = ["<tool_call>", "<function="];

/** Whether what follows `text` stands in a code fence, between backticks or in a quotation. */
export function endsInCode(text: string): boolean {
  const fences = text.match(/^ {0,3}(```|~~~)/gm)?.length ?? 0;
  const line = text.slice(text.lastIndexOf("\n") + 1);
  const ticks = line.match(/`+/g)?.length ?? 0;
  return fences % 2 === 1 || ticks % 2 === 1 || /^\s*>|["“]$/.test(line);
}

/** Sorts streamed text into thinking, the answer, and what may be calls. A tag may be split anywhere. */
export class MarkupFilter {
  thinking = "";
  answer = "";
  #state: "start" | "thinking" | "after_thinking" | "answer" | "calls" = "start";
  #pending = "";
  #closingTag = "";

  constructor(
    private readonly expectsCalls: boolean,
    private readonly onText?: OnText,
  ) {}

  push(text: string): void {
    this.#pending += text;
    while (this.#step());
  }

  /** Returns the text from the first call on. Whatever else was held back is passed on. */
  finish(): string {
    if (this.#state === "calls") return this.#pending;
    this.#pass(this.#pending.length);
    // Where the prompt's template opens the thinking, the reply only closes it.
    const close = this.#closingTag ? null : /(^|\n)<\/think>\s*\n|<\/think>\n\n/.exec(this.answer);
    const before = this.answer.slice(0, close?.index);
    if (close && !endsInCode(before) && !before.includes("<think>")) {
      this.thinking = before;
      this.answer = this.answer.slice(close.index + close[0].length).trimStart();
    }
    return "";
  }

  /** Returns whether there may be more to do. */
  #step(): boolean {
    const pending = this.#pending;
    switch (this.#state) {
      case "start": {
        const text = pending.trimStart();
        const tag = THINK_TAGS.find((candidate) => text.startsWith(candidate));
        if (!tag) return !THINK_TAGS.some((candidate) => candidate.startsWith(text)) && this.#enter("answer", pending);
        this.#closingTag = tag.replace("<", "</");
        return this.#enter("thinking", text.slice(tag.length));
      }
      case "thinking": {
        const end = pending.indexOf(this.#closingTag);
        this.#pass(end >= 0 ? end : pending.length - this.#closingTag.length);
        return end >= 0 && this.#enter("after_thinking", this.#pending.slice(this.#closingTag.length));
      }
      case "after_thinking":
        return pending.trim() !== "" && this.#enter("answer", pending.trimStart());
      case "answer": {
        const at = this.expectsCalls ? pending.indexOf("<") : -1;
        this.#pass(at >= 0 ? at : pending.length);
        const rest = this.#pending;
        if (CALL_TAGS.some((tag) => tag.startsWith(rest))) return false;
        if (CALL_TAGS.some((tag) => rest.startsWith(tag)) && !endsInCode(this.answer))
          return this.#enter("calls", rest);
        const next = rest.indexOf("<", 1);
        this.#pass(next >= 0 ? next : rest.length);
        return true;
      }
      case "calls":
        return false;
    }
  }

  #enter(state: "thinking" | "after_thinking" | "answer" | "calls", pending: string): true {
    this.#state = state;
    this.#pending = pending;
    return true;
  }

  #pass(length: number): void {
    if (length <= 0) return;
    const text = this.#pending.slice(0, length);
    this.#pending = this.#pending.slice(length);
    if (this.#state === "thinking") {
      this.thinking += text;
      this.onText?.("", text);
    } else {
      this.answer += text;
      this.onText?.(text, "");
    }
  }
}
