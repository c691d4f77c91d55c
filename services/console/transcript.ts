import type { ChatMessage, ControlReply, Delta, OutboundMessage, RuntimeEvent } from "#core/protocol";
import { request } from "./api.ts";
import { type Child, h } from "./dom.ts";
import { Drafts } from "./drafts.ts";
import { action, empty } from "./parts.ts";
import { prose } from "./prose.ts";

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

/** One line that opens to show all of `detail`. */
function aside(title: string, detail: string): HTMLElement {
  const summary = h("summary.clip", {}, h("b", {}, title), ` ${detail.slice(0, 200)}`);
  return h("details.aside", {}, summary, h("pre", {}, detail));
}

interface LiveTurn {
  /** Counts the turns that this page has heard of. */
  index: number;
  drafts: Drafts;
}

/** Within a turn come its question, the text and then the tools of each iteration, and last its answer. */
const STEP = {
  question: 0,
  text: (iteration: number): number => 2 * iteration,
  tool: (iteration: number): number => 2 * iteration + 1,
  answer: Number.POSITIVE_INFINITY,
};

interface Place {
  turn: LiveTurn;
  step: number;
}

const isAfter = (a: Place, b: Place): boolean => (a.turn === b.turn ? a.step > b.step : a.turn.index > b.turn.index);

/** The messages of a session as they come. What belongs to a turn takes its place there, however late it arrives. */
export class Transcript {
  readonly element = h("div.transcript", { role: "log", ariaLabel: "Messages", tabIndex: 0 });
  readonly #none: HTMLElement;
  readonly #turns = new Map<string, LiveTurn>();
  readonly #places = new WeakMap<Element, Place>();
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

  /** Adds a button that puts the page of messages before `before` in its place. */
  offerEarlier(before: number, load: (before: number) => Promise<ControlReply<"transcript">>): void {
    const outcome = h("div");
    const offer = h("div");
    const show = async (): Promise<void> => {
      const page = await load(before);
      const earlier = new Transcript("");
      if (page.before !== undefined) earlier.offerEarlier(page.before, load);
      for (const message of page.messages) earlier.history(message);
      offer.replaceWith(...(page.messages.length > 0 ? earlier.element.children : []));
    };
    offer.append(action("Show earlier messages", "quiet", outcome, show), outcome);
    this.#add(offer);
  }

  /** `opens` is the id of the turn that the message began. */
  user(text: string, { steering = false, media = [] as string[], opens = "" } = {}): void {
    this.#lastAnswer = "";
    const bubble = h("div.bubble.user", {}, steering && h("span.tag", {}, "steering"), text, files({ media }));
    this.#add(bubble, opens ? { turn: this.#turn(opens), step: STEP.question } : undefined);
  }

  /** Marks the last message of the user's that says `text`, and scrolls to it. */
  reveal(text: string): void {
    const bubble = [...this.element.querySelectorAll(".user")].findLast(({ textContent }) => textContent === text);
    bubble?.classList.add("chosen");
    bubble?.scrollIntoView({ block: "nearest" });
  }

  aside(title: string, detail: string): void {
    this.#add(aside(title, detail));
  }

  toolCall({ scope, attrs: { iteration }, payload }: RuntimeEvent): void {
    const turn = this.#turn(scope.turn_id ?? "");
    turn.drafts.keep(iteration);
    this.#add(aside(`→ ${payload.Tool}`, JSON.stringify(payload.Arguments)), { turn, step: STEP.tool(iteration) });
  }

  delta(delta: Delta): void {
    this.#following(() => this.#turn(delta.turn_id).drafts.write(delta));
  }

  outbound(message: OutboundMessage): void {
    if (message.kind === "approval") return;
    const place =
      message.final && message.turn_id ? { turn: this.#turn(message.turn_id), step: STEP.answer } : undefined;
    place?.turn.drafts.end();
    if (message.kind === "error") {
      this.#add(h("div.bubble.error", {}, h("span.tag", {}, message.code), message.content), place);
      return;
    }
    // A reply that came while the history was loading is in both.
    const repeated = message.content === this.#lastAnswer && message.media.length === 0;
    this.#lastAnswer = "";
    if (!repeated && (message.content || message.media.length > 0)) {
      this.#add(h("div.bubble.assistant", {}, prose(message.content), files(message)), place);
    }
    if (message.kind === "reply" && message.truncated) {
      this.#add(aside("Cut short", "by the model's output limit or a filter"), place);
    }
  }

  #turn(id: string): LiveTurn {
    const turn: LiveTurn = this.#turns.get(id) ?? {
      index: this.#turns.size,
      drafts: new Drafts((element, iteration) => this.#add(element, { turn, step: STEP.text(iteration) })),
    };
    this.#turns.set(id, turn);
    return turn;
  }

  #add(entry: HTMLElement, place?: Place): void {
    const next = place && this.#firstAfter(place);
    if (place) this.#places.set(entry, place);
    this.#none.remove();
    this.#following(() => this.element.insertBefore(entry, next ?? null));
  }

  #firstAfter(place: Place): Element | undefined {
    return [...this.element.children].find((entry) => {
      const taken = this.#places.get(entry);
      return taken && isAfter(taken, place);
    });
  }

  /** Stays at the end, unless the reader has scrolled up. */
  #following(change: () => void): void {
    const { scrollHeight, scrollTop, clientHeight } = this.element;
    change();
    if (scrollHeight - scrollTop - clientHeight < 80) this.element.scrollTop = this.element.scrollHeight;
  }
}
