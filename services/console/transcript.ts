import type { ChatMessage, Delta, OutboundMessage } from "#protocol";
import { request } from "./api.ts";
import { type Child, fill, h } from "./dom.ts";
import { action, empty } from "./parts.ts";

/** Code blocks, inline code and bold. All else that a model writes is shown as it is. */
function prose(text: string): Child[] {
  const inline = (part: string): Child[] =>
    part.split(/(`[^`\n]+`|\*\*[^*\n]+\*\*)/).map((piece, index) => {
      if (index % 2 === 0) return piece;
      return piece.startsWith("`") ? h("code", {}, piece.slice(1, -1)) : h("strong", {}, piece.slice(2, -2));
    });
  return text.split(/\n?^```[^\n]*\n?/m).map((part, index) => (index % 2 === 0 ? inline(part) : h("pre", {}, part)));
}

function download(ref: string, filename = "file"): Child {
  const outcome = h("div");
  const save = async (): Promise<void> => {
    const response = await request(`media/${encodeURIComponent(ref)}`);
    // Retyped, so that the browser saves it and never opens it as a page of ours.
    const href = URL.createObjectURL(new Blob([await response.blob()], { type: "application/octet-stream" }));
    h("a", { href, download: filename }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  return h("div", {}, action(`↓ ${filename}`, "file", outcome, save), outcome);
}

function files({ media = [], attachments = [] }: Pick<ChatMessage, "media" | "attachments">): Child[] {
  const refs = new Set([...media, ...attachments.flatMap(({ ref }) => ref ?? [])]);
  return [...refs].map((ref) => download(ref, attachments.find((attachment) => attachment.ref === ref)?.filename));
}

/** The messages of a session as they come, with the text that the model is writing at the end. */
export class Transcript {
  readonly element = h("div.transcript", { role: "log", ariaLabel: "Messages", tabIndex: 0 });
  readonly #none: HTMLElement;
  #draft?: { attempt: string; text: string; element: HTMLElement };
  #lastAnswer = "";

  constructor(hint: string) {
    this.#none = empty("No messages yet", hint);
    this.element.append(this.#none);
  }

  history(message: ChatMessage): void {
    const { role, content, tool_calls = [] } = message;
    if (role === "user") this.user(content, { media: message.media });
    else if (role === "tool") this.aside("result", content);
    else if (content.trim()) this.#add(h("div.bubble.assistant", {}, prose(content), files(message)));
    for (const { function: call } of tool_calls) this.aside(`→ ${call.name}`, call.arguments);
    this.#lastAnswer = role === "assistant" ? content : "";
  }

  user(text: string, { steering = false, media = [] as string[] } = {}): void {
    this.#lastAnswer = "";
    this.#add(h("div.bubble.user", {}, steering && h("span.tag", {}, "steering"), text, files({ media })));
  }

  /** One line that opens to show all of `detail`. */
  aside(title: string, detail: string): void {
    const summary = h("summary.clip", {}, h("b", {}, title), ` ${detail.slice(0, 200)}`);
    this.#add(h("details.aside", {}, summary, h("pre", {}, detail)));
  }

  /** What the model wrote before a tool call stays. */
  keepDraft(): void {
    this.#draft?.element.classList.remove("writing");
    this.#draft = undefined;
  }

  delta({ turn_id, attempt, text }: Delta): void {
    const name = `${turn_id}/${attempt}`;
    if (this.#draft?.attempt !== name) {
      this.#draft?.element.remove();
      this.#draft = { attempt: name, text: "", element: this.#add(h("div.bubble.assistant.writing")) };
    }
    const draft = this.#draft;
    draft.text += text;
    this.#following(() => fill(draft.element, prose(draft.text)));
  }

  outbound(message: OutboundMessage): void {
    if (message.kind === "approval") return;
    if (message.final) this.#draft?.element.remove();
    if (message.final) this.#draft = undefined;
    if (message.kind === "error")
      return void this.#add(h("div.bubble.error", {}, h("span.tag", {}, message.code), message.content));
    // A reply that came while the history was loading is in both.
    const repeated = message.content === this.#lastAnswer && message.media.length === 0;
    this.#lastAnswer = "";
    if (!repeated && (message.content || message.media.length > 0)) {
      this.#add(h("div.bubble.assistant", {}, prose(message.content), files(message)));
    }
  }

  #add(entry: HTMLElement): HTMLElement {
    this.#none.remove();
    this.#following(() => this.element.append(entry));
    return entry;
  }

  /** Stays at the end, unless the reader has scrolled up. */
  #following(change: () => void): void {
    const { scrollHeight, scrollTop, clientHeight } = this.element;
    change();
    if (scrollHeight - scrollTop - clientHeight < 80) this.element.scrollTop = this.element.scrollHeight;
  }
}
