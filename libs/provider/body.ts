import { type ModelReply, parseJson } from "#protocol";
import { embeddedFailure, Failure } from "./failure.ts";
import { ReplyBuilder } from "./reply.ts";
import type { OnText } from "./types.ts";

const EVENT_STREAM = /^\s*(:|(data|event|id|retry):)/;

/**
 * Reads a chat completion as its bytes arrive. The body shows whether it is a stream, because servers
 * stream unasked, ignore being asked, and mislabel both.
 */
export class CompletionReader {
  readonly #reply: ReplyBuilder;
  #streamed = false;
  #unread = "";
  #event = "";
  #data = "";
  /** The stream has sent its end mark, so nothing more need be waited for. */
  done = false;

  /** `onEvent` fires for data only: a keep-alive comment is no sign of progress. */
  constructor(
    onText: OnText | undefined,
    private readonly onEvent: () => void,
  ) {
    this.#reply = new ReplyBuilder(onText);
  }

  push(text: string): void {
    const first = this.#unread.length < 1024 && !this.#streamed;
    this.#unread += text;
    if (first) this.#streamed = EVENT_STREAM.test(this.#unread);
    if (!this.#streamed || !(first || /[\r\n]/.test(text))) return;
    const lines = this.#unread.split(/\r\n?|\n/);
    this.#unread = lines.pop() ?? "";
    for (const line of lines) this.#readLine(line);
  }

  finish(): ModelReply {
    if (this.#streamed) {
      this.#readLine(this.#unread);
      if (!this.done && !this.#reply.finished) throw new Failure("network", "the stream ended before the reply did");
    } else {
      this.#reply.add(parseWhole(this.#unread.trim()));
    }
    return this.#reply.finish();
  }

  #readLine(line: string): void {
    if (this.done) return;
    if (line.startsWith("event:")) this.#event = line.slice(6).trim();
    if (!line.startsWith("data:")) return;
    this.onEvent();
    const data = line.slice(5).trim();
    if (this.#event === "error") throw embeddedFailure(parseJson(data) ?? data);
    if (data === "[DONE]") {
      if (this.#data) throw new Failure("server_error", "the stream held a chunk that is not JSON");
      this.done = true;
      return;
    }
    // An event may span several data lines; it is whole once it parses.
    this.#data += data;
    const json = parseJson(this.#data);
    if (json === undefined) return;
    this.#data = "";
    if (this.#event !== "ping") this.#reply.add(json);
    this.#event = "";
  }
}

function parseWhole(text: string): unknown {
  const json = parseJson(text);
  if (json !== undefined) return json;
  if (text.startsWith("<")) throw new Failure("unknown_model", "the server answered with a web page, not a completion");
  throw new Failure("server_error", text ? "the reply is not JSON" : "the reply has no body");
}
