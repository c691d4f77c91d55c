import { createParser, type EventSourceMessage } from "eventsource-parser";
import { parseJson, type ToolDefinition } from "#core/protocol";
import { AttemptError, embeddedFailure } from "../failure.ts";
import type { Completion, OnText } from "../types.ts";
import { ReplyBuilder } from "./reply.ts";

const EVENT_STREAM = /^\s*(:|(data|event|id|retry):)/;

/**
 * Reads a chat completion as its text arrives. The body shows whether it is a stream, because servers
 * stream unasked, ignore being asked, and mislabel both.
 */
export class CompletionReader {
  readonly #reply: ReplyBuilder;
  readonly #events = createParser({ onEvent: (event) => this.#readEvent(event) });
  #streamed = false;
  #unread = "";
  /** The stream has sent its end mark, so nothing more need be waited for. */
  done = false;

  /** `onData` does not fire for a keep-alive. */
  constructor(
    tools: ToolDefinition[],
    onText: OnText | undefined,
    private readonly onData: () => void,
  ) {
    this.#reply = new ReplyBuilder(tools, onText);
  }

  push(text: string): void {
    const mayBeStream = this.#unread.length < 1024;
    this.#unread += text;
    const begun = this.#streamed;
    this.#streamed ||= mayBeStream && EVENT_STREAM.test(this.#unread);
    if (!this.#streamed) return;
    this.#events.feed(begun ? this.#unread : this.#unread.replace(/^\uFEFF/, ""));
    this.#unread = "";
  }

  finish(): Completion {
    if (this.#streamed) {
      this.#events.feed("\n\n"); // Some servers leave the last event open.
      if (!this.done && !this.#reply.finished)
        throw new AttemptError("network", "the stream ended before the reply did");
    } else {
      this.#reply.add(parseWhole(this.#unread.trim()));
    }
    return this.#reply.finish();
  }

  #readEvent({ event, data }: EventSourceMessage): void {
    if (this.done || event === "ping" || !data.trim()) return;
    this.onData();
    const json = parseJson(data);
    if (event === "error") throw embeddedFailure(json ?? data);
    if (json !== undefined) return this.#reply.add(json);
    // Some servers put no blank line between events.
    if (data.includes("\n")) for (const line of data.split("\n")) this.#readEvent({ data: line });
    else if (data.trim() === "[DONE]") this.done = true;
    else throw new AttemptError("server_error", "the stream held a chunk that is not JSON");
  }
}

function parseWhole(text: string): unknown {
  const json = parseJson(text);
  if (json !== undefined) return json;
  if (text.startsWith("<"))
    throw new AttemptError("unknown_model", "the server answered with a web page, not a completion");
  throw new AttemptError("server_error", text ? "the reply is not JSON" : "the reply has no body");
}
