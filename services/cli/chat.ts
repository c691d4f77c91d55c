import { randomUUID } from "node:crypto";
import { createInterface } from "node:readline";
import { type Address, type ApprovalRequest, type Client, connect, type Progress } from "#client";
import { errorText } from "#core/protocol";
import { Paste } from "./paste.ts";
import { adoptRunningBrokers } from "./private-brokers.ts";
import { Screen } from "./screen.ts";
import { CUT_SHORT, describeApproval, describeMessage, printable, showEvents } from "./terminal.ts";

export interface ChatOptions {
  channel: string;
  chat: string;
  session?: string;
}

interface OpenChat {
  client: Client;
  address: Address;
  sessionKey: string;
}

export async function openChat({ channel, chat, session }: ChatOptions): Promise<OpenChat> {
  await adoptRunningBrokers();
  const client = await connect({ channel: channel.toLowerCase() });
  const address: Address = { chat_id: chat.trim(), chat_type: "direct", session_key: session };
  return { client, address, sessionKey: await client.sessionKey(address) };
}

/** A chat on the terminal. Typing during a turn steers it; Ctrl-C interrupts it, and a second Ctrl-C stops it. */
export async function chat(options: ChatOptions): Promise<void> {
  const opened = await openChat(options);
  await new TerminalChat(opened).run();
  await opened.client.close();
}

class TerminalChat {
  readonly #chat: OpenChat;
  readonly #input = createInterface({ input: process.stdin, output: process.stdout, prompt: "> " });
  readonly #screen = new Screen(this.#input);
  readonly #paste = new Paste(this.#input);
  readonly #unanswered = new Set<string>();
  #approvals: ApprovalRequest[] = [];
  #streamed = { attempt: "", text: "" };
  #interrupted = false;
  #inputEnded = false;
  #finish = (): void => {};

  constructor(chat: OpenChat) {
    this.#chat = chat;
  }

  async run(): Promise<void> {
    const { client, address, sessionKey } = this.#chat;
    const feed = client.watch();
    this.#finish = () => feed.close();
    showEvents(client.events({ sessionKey }), (line) => this.#screen.note(line)).catch(() => {});
    // One at a time, so that piped lines keep their order.
    let handled = Promise.resolve();
    const handle = (work: () => Promise<void> | void): void => {
      handled = handled.then(work).catch((error) => this.#screen.line(`error: ${errorText(error)}`));
    };
    this.#input.on("line", (line) => {
      const message = this.#paste.add(line);
      if (message !== undefined) handle(() => this.#read(message.trim()));
    });
    this.#input.on("SIGINT", () => {
      if (!this.#paste.discard()) return handle(() => this.#interrupt());
      this.#input.write(null, { ctrl: true, name: "u" });
      this.#screen.note("The paste was dropped.");
    });
    this.#input.on("close", () => handle(() => this.#endInput()));

    if (process.stdin.isTTY)
      this.#screen.note("Type during a turn to steer it. Ctrl-C interrupts, /help lists commands, Ctrl-D leaves.");
    for await (const item of feed) if (item.chat_id === address.chat_id) this.#show(item);
    this.#input.close();
  }

  async #read(line: string): Promise<void> {
    const { client, address } = this.#chat;
    const [approval] = this.#approvals;
    this.#screen.prompt();
    if (approval && /^(y|yes|n|no)$/i.test(line)) {
      this.#approvals.shift();
      this.#askNextApproval();
      return client.approve(approval, /^y/i.test(line));
    }
    if (!line) return;
    const message_id = randomUUID();
    this.#unanswered.add(message_id);
    await client.send({ ...address, message_id, content: line, stream: true }).catch((error) => {
      this.#unanswered.delete(message_id);
      throw error;
    });
  }

  async #interrupt(): Promise<void> {
    const { client, sessionKey } = this.#chat;
    if (this.#unanswered.size === 0) return this.#finish();
    if (this.#interrupted) return void (await client.abort(sessionKey));
    this.#interrupted = true;
    this.#screen.note("Interrupting. Ctrl-C again stops at once.");
    await client.interrupt(sessionKey);
  }

  /** Piped input waits for its answers. A person who leaves does not. */
  #endInput(): void {
    this.#inputEnded = true;
    if (process.stdin.isTTY || this.#unanswered.size === 0) this.#finish();
  }

  #show(item: Progress): void {
    if (item.kind === "delta") {
      const attempt = `${item.turn_id}/${item.attempt}`;
      if (attempt !== this.#streamed.attempt) this.#screen.endText();
      this.#streamed = { attempt, text: (attempt === this.#streamed.attempt ? this.#streamed.text : "") + item.text };
      return this.#screen.text(printable(item.text));
    }
    if (item.kind === "approval") {
      if (this.#approvals.push(item) === 1) this.#askNextApproval();
      return;
    }

    if (item.kind === "error") this.#screen.line(`error: ${describeMessage(item)} [${item.code}]`);
    else if (item.content !== this.#streamed.text || item.media.length > 0) this.#screen.line(describeMessage(item));
    else if (item.kind === "reply" && item.truncated) this.#screen.line(CUT_SHORT);
    this.#screen.endText();
    if (!item.final) return;
    this.#streamed = { attempt: "", text: "" };
    this.#interrupted = false;
    this.#approvals = this.#approvals.filter(({ turn_id }) => turn_id !== item.turn_id);
    for (const id of item.in_reply_to) this.#unanswered.delete(id);
    if (this.#inputEnded) this.#endInput();
  }

  #askNextApproval(): void {
    const [approval] = this.#approvals;
    if (approval) this.#screen.line(`${describeApproval(approval)}\nAnswer yes or no.`);
  }
}
