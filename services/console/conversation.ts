import type { Delta, OutboundMessage, RuntimeEvent, SessionReport } from "#core/protocol";
import { CHANNEL, control, describeSession, follow, hasCode, newId, pause, post } from "./api.ts";
import { approvalCards } from "./approvals.ts";
import { fill, h, type View } from "./dom.ts";
import { action, pill, problem } from "./parts.ts";
import { pulse } from "./pulse.ts";
import { messageSearch } from "./search.ts";
import { timeline } from "./timeline.ts";
import { Transcript } from "./transcript.ts";

const LAST_CHAT = "krill.chat";

const sequenceOf = (id = ""): number => Number(id.split("-")[1]);

/** One of the console's own chats. A fork is shown beside the session and the turn that it came from. */
export const chatView: View = (signal, named, original, turn) => {
  const chat = named || localStorage.getItem(LAST_CHAT) || `chat-${newId()}`;
  localStorage.setItem(LAST_CHAT, chat);
  const { element } = new Conversation(signal, { chat });
  return original ? h("div.pair", {}, new Conversation(signal, { key: original, turn }).element, element) : element;
};

/** Any channel's session, to watch, steer and stop. */
export const sessionView: View = (signal, key) => new Conversation(signal, { key }).element;

class Conversation {
  readonly element: HTMLElement;
  readonly #signal: AbortSignal;
  readonly #chat?: string;
  readonly #transcript: Transcript;
  readonly #timeline: ReturnType<typeof timeline>;
  readonly #title = h("h1.clip");
  /** The turn to mark. */
  readonly #chosen?: string;
  readonly #status = h("span", { role: "status" });
  readonly #outcome = h("div");
  readonly #approvals = h("div.pending");
  readonly #input = h("textarea", { rows: 1, ariaLabel: "Message" });
  readonly #send = action("Send", "primary", this.#outcome, () => this.#submit());
  readonly #stop = action("Stop", "danger", this.#outcome, () => control("abort", { session_key: this.#key }));
  /** Ids of the messages that are on the page already. */
  readonly #shown = new Set<string>();
  readonly #loaded: Promise<void>;
  #key: string;
  #running = false;
  /** The turn that began last, if it began while this page was open. */
  #turnId?: string;

  constructor(signal: AbortSignal, { chat, key = "", turn }: { chat?: string; key?: string; turn?: string }) {
    this.#signal = signal;
    this.#chat = chat;
    this.#key = key;
    this.#chosen = turn;
    this.#input.autofocus = chat !== undefined;
    this.#timeline = timeline(signal, () => this.#key, turn);
    this.#transcript = new Transcript(
      chat ? "Ask anything. Typing during a turn steers it, and /help lists commands." : "",
    );
    const fresh = chat && h("a.button", { href: `#/chat/chat-${newId()}` }, "New chat");
    const search = messageSearch(() => this.#key, this.#transcript.element);
    const head = h("header.row", {}, this.#title, this.#status, h("span.grow"), search.input, fresh);
    const composer = h("div.composer", {}, this.#input, this.#stop, this.#send);
    const talk = h(
      "section.talk",
      {},
      head,
      this.#transcript.element,
      search.results,
      this.#approvals,
      this.#outcome,
      composer,
    );
    this.element = h("div.conversation", {}, talk, this.#timeline.element);

    this.#input.onkeydown = (event) => {
      if (event.isComposing) return;
      if (event.key === "Escape" && this.#running) this.#stop.click();
      if (event.key !== "Enter" || event.shiftKey) return;
      event.preventDefault();
      this.#send.click();
    };
    void this.#name();
    this.#setRunning(false);
    this.#loaded = new Promise((resolve) => void this.#run(resolve));
  }

  async #name(): Promise<void> {
    const session = this.#chat ? undefined : await describeSession(this.#key).catch(() => undefined);
    const name = this.#chat ?? (session?.chat_id || this.#key);
    fill(this.#title, name, session?.channel && h("span.muted", {}, ` on ${session.channel}`));
    this.#title.title = this.#key;
    if (!this.#signal.aborted && !this.#chosen) document.title = `${name} · Krill`;
  }

  async #run(loaded: () => void): Promise<void> {
    const route = { channel: CHANNEL, chat_id: this.#chat };
    if (this.#chat) this.#key = (await this.#withRetries(() => control("route", route)))?.session_key ?? "";
    fill(this.#approvals, approvalCards(this.#signal, this.#key));
    pulse.watch(this.#signal, () => this.#setRunning(this.#running));

    // Events up to here are for the timeline only: the history has their messages.
    let storedUpTo: number | undefined;
    for await (const { event, id, data } of follow(this.#key, this.#signal)) {
      if (event === "ready" && storedUpTo === undefined) {
        storedUpTo = sequenceOf((data as { newest: string }).newest);
        await this.#withRetries(() => this.#loadHistory());
        loaded();
      }
      if (event === "delta") this.#transcript.delta(data as Delta);
      if (event === "outbound") this.#onOutbound(data as OutboundMessage);
      if (event === "runtime") this.#addToTimeline(data as RuntimeEvent);
      if (event === "runtime" && sequenceOf(id) > (storedUpTo ?? 0)) this.#onEvent(data as RuntimeEvent);
    }
  }

  /** Tries until it works or the view is left, showing why not meanwhile. */
  async #withRetries<T>(work: () => Promise<T>): Promise<T | undefined> {
    for (; !this.#signal.aborted; await pause(1000)) {
      try {
        const result = await work();
        fill(this.#outcome);
        return result;
      } catch (error) {
        fill(this.#outcome, problem(error));
      }
    }
    return undefined;
  }

  async #loadHistory(): Promise<void> {
    const report: SessionReport | undefined = await control("session", { session_key: this.#key }).catch((error) => {
      if (!this.#chat || !hasCode(error, "unknown_session")) throw error;
      return undefined;
    });
    if (!report) return;
    const { messages, before } = await control("transcript", { session_key: this.#key });
    if (report.summary) this.#transcript.aside("summary of earlier messages", report.summary);
    if (before !== undefined)
      this.#transcript.offerEarlier(before, (before) => control("transcript", { session_key: this.#key, before }));
    for (const message of messages) this.#transcript.history(message);
    // A turn that began while these were loading is among the coming events too.
    for (const { message_id } of messages) if (message_id) this.#shown.add(message_id);
    for (const { id, content } of report.queued) this.#showUser(id, content);
    this.#setRunning(report.status !== "idle");
  }

  #addToTimeline(event: RuntimeEvent): void {
    this.#timeline.add(event);
    if (event.kind === "agent.turn.start" && event.scope.turn_id === this.#chosen)
      this.#transcript.reveal(String(event.payload.UserMessage));
  }

  #onOutbound(message: OutboundMessage): void {
    this.#transcript.outbound(message);
    if (message.kind === "approval") void pulse.refresh();
    // A command is answered without a turn, and a reply may arrive after the next turn began.
    const { final, turn_id } = message;
    if (final && turn_id && turn_id === (this.#turnId ?? turn_id)) this.#setRunning(false);
  }

  #onEvent(event: RuntimeEvent): void {
    const { kind, payload, scope, correlation } = event;
    if (correlation.parent_turn_id) return;
    if (kind === "agent.turn.start") {
      this.#turnId = scope.turn_id;
      this.#showUser(scope.message_id ?? "", String(payload.UserMessage), scope.turn_id);
      this.#setRunning(true);
    }
    if (kind === "agent.tool.exec_start") this.#transcript.toolCall(event);
    if (kind === "agent.turn.end") this.#setRunning(false);
  }

  #showUser(id: string, text: string, opens?: string): void {
    if (!this.#shown.has(id)) this.#transcript.user(text, { steering: this.#running, opens });
    this.#shown.add(id);
  }

  async #submit(): Promise<void> {
    const content = this.#input.value.trim();
    if (!content) return;
    const message_id = `${newId()}${newId()}`;
    this.#input.value = "";
    await this.#loaded;
    this.#showUser(message_id, content);
    try {
      if (this.#chat)
        await post(`channels/${CHANNEL}/messages`, { chat_id: this.#chat, message_id, content, stream: true });
      else await control("steer", { session_key: this.#key, message_id, content });
    } catch (error) {
      this.#input.value ||= content;
      throw error;
    }
  }

  #setRunning(running: boolean): void {
    this.#running = running;
    const waiting = pulse.approvals.some(({ session_key }) => session_key === this.#key);
    const status = waiting ? "waiting" : running ? "running" : "idle";
    if (this.#status.textContent !== status) fill(this.#status, pill(status));
    this.#stop.hidden = !running;
    this.#send.textContent = running || !this.#chat ? "Steer" : "Send";
    // Another channel's user would get the answer to a turn that they never asked for.
    this.#input.disabled = !running && !this.#chat;
    this.#send.hidden = this.#input.disabled;
    const idle = this.#chat ? "Message the agent" : "You can steer this session while a turn runs";
    this.#input.placeholder = running ? "Steer the turn, or press Esc to stop it" : idle;
  }
}
