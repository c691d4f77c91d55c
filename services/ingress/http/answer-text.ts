import type { Progress } from "#core/protocol";

/** Lays what comes of a message out as one text that only grows, since an OpenAI stream can take nothing back. */
export class AnswerText {
  text = "";
  /** What the model has written in its latest attempt, and the parts of a message that was too long for NATS. */
  #attempt = { name: "", text: "" };
  #parts = "";

  /** Returns the text that `item` adds. */
  add(item: Progress): string {
    const added = this.#addition(item);
    this.text += added;
    return added;
  }

  #addition(item: Progress): string {
    if (item.kind === "approval" || item.kind === "tool_call" || item.kind === "error") return "";
    if (item.kind === "delta") {
      const name = `${item.turn_id}/${item.attempt}`;
      const continues = name === this.#attempt.name;
      this.#attempt = { name, text: (continues ? this.#attempt.text : "") + item.text };
      return continues ? item.text : this.#paragraph(item.text);
    }

    const content = this.#parts + item.content;
    this.#parts = item.kind === "message" && item.raw?.message_kind === "part" ? content : "";
    if (this.#parts) return "";
    const streamed = this.#attempt.text;
    if (streamed && content.startsWith(streamed.trim())) {
      return content.slice((content.startsWith(streamed) ? streamed : streamed.trim()).length);
    }
    // A reply that is split on a marker arrives in pieces of what was streamed whole.
    return streamed.includes(content) ? "" : this.#paragraph(content);
  }

  #paragraph(text: string): string {
    return this.text && text ? `\n\n${text}` : text;
  }
}
