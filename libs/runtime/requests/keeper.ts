import { hash, randomUUID } from "node:crypto";
import type { HookScope } from "#agent/hooks";
import type { ModelRequest } from "#agent/models";
import {
  type ChatMessage,
  errorText,
  type KeptCall,
  type KeptMessage,
  type ModelReply,
  parseJson,
  remembered,
  STREAMS,
  sessionToken,
  subjects,
  Tick,
  type ToolDefinition,
} from "#core/protocol";
import { bodyOf, JETSTREAM, jetStreamCode } from "#infra/nats";
import type { Runtime } from "#runtime/process";
import { Latest, RECORD_FORMAT, toEdits } from "./record.ts";

/** Calls are written together, which shares the round trips to NATS and Redis. */
const WRITE_MS = 200;
/** Calls that may wait to be stored. More are dropped, so that a slow NATS does not fill the worker's memory. */
const MOST_WAITING = 512;
/** The stream keeps a record for this long and a day, so each request can be read whole for a day. */
const WHOLE_EVERY_MS = 12 * 3_600_000;
const STREAM_LOOK_MS = 10_000;

type Scope = Pick<HookScope, "turnId" | "parentTurnId" | "iteration" | "route">;

const hashOf = (text: string): string => hash("sha256", text, "base64url").slice(0, 12);

const toolHash = remembered((tool: ToolDefinition) => hashOf(JSON.stringify(tool.function)));

/** Fields are picked by name, so that nothing which the model is not shown is kept. */
function keptMessage({ role, content, reasoning_content, tool_calls, tool_call_id, media }: ChatMessage): KeptMessage {
  return {
    role,
    content,
    reasoning_content,
    tool_calls: tool_calls?.map(({ id, function: call }) => ({ id, name: call.name, arguments: call.arguments })),
    tool_call_id,
    media: media?.map((url) => `${/^[^;,]{0,100}/.exec(url)?.[0]}, ${url.length} characters, hash ${hashOf(url)}`),
  };
}

/** Keeps model calls for the console. It works after each call has ended, and a failure loses only the record. */
export class RequestKeeper {
  /** Each actor's last write. The next waits for it, so as to be compared with it. */
  readonly #writes = new Map<string, Promise<void>>();
  readonly #tick = new Tick(WRITE_MS);
  #waiting = 0;
  #oldest = { seq: 0, seenMs: 0 };

  constructor(
    private readonly runtime: Pick<Runtime, "bus" | "store" | "log">,
    private readonly options: { enabled: boolean; redact(text: string): string },
  ) {}

  /** Returns `answer`, and keeps the request with whatever comes of it. */
  keep<Answer extends { reply: ModelReply; model: { name: string } }>(
    scope: Scope,
    model: string,
    request: ModelRequest,
    answer: Promise<Answer>,
  ): Promise<Answer> {
    if (!this.options.enabled) return answer;
    const began = Date.now();
    const { messages: _messages, tools: _tools, sharedChars: _sharedChars, ...settings } = request;
    const call = { turn_id: scope.turnId, iteration: scope.iteration, time: new Date(began).toISOString(), settings };
    const end = (outcome: Pick<KeptCall, "model" | "reply" | "error">): void =>
      this.#queue(scope, request, { ...call, ...outcome, duration_ms: Date.now() - began });
    answer.then(
      ({ reply, model }) => end({ model: model.name, reply }),
      (error) => end({ model, error: errorText(error) }),
    );
    return answer;
  }

  async close(): Promise<void> {
    this.#tick.flush();
    if (this.runtime.bus.connected) await Promise.all(this.#writes.values());
  }

  #queue({ route, turnId, parentTurnId }: Scope, request: ModelRequest, call: KeptCall): void {
    if (this.#waiting >= MOST_WAITING) return;
    this.#waiting++;
    const session = sessionToken(route.sessionKey);
    const latest = subjects.requests(session, `latest.${parentTurnId ? hashOf(turnId) : "session"}`);
    const write = Promise.all([this.#writes.get(latest), new Promise<void>((resolve) => this.#tick.next(resolve))])
      .then(() => this.#write(session, latest, request, call))
      .catch((error) => this.runtime.log.debug({ session, cause: errorText(error) }, "a request was not kept"))
      .finally(() => {
        this.#waiting--;
        if (this.#writes.get(latest) === write) this.#writes.delete(latest);
      });
    this.#writes.set(latest, write);
  }

  async #write(session: string, latestSubject: string, request: ModelRequest, call: KeptCall): Promise<void> {
    const { bus, store } = this.runtime;
    const { streams } = await bus.manager();
    const previous = await streams.getMessage(STREAMS.requests, { last_by_subj: latestSubject }).then(
      (message) => Latest.safeParse(parseJson(bodyOf(message).toString())).data,
      (error) => (jetStreamCode(error) === JETSTREAM.messageNotFound ? undefined : Promise.reject(error)),
    );
    const base = previous && (await this.#lasts(previous.whole)) ? previous : undefined;

    const id = randomUUID();
    const messages = request.messages.map(keptMessage);
    const parts = [...request.tools.map((tool) => tool.function), ...messages];
    const hashes = [...request.tools.map(toolHash), ...messages.map((message) => hashOf(JSON.stringify(message)))];
    const edits = toEdits(parts, hashes, base?.hashes ?? []);
    const body = Buffer.from(
      JSON.stringify({ format: RECORD_FORMAT, call, previous: previous?.id, edits }, (_key, value) =>
        typeof value === "string" ? this.options.redact(value) : value,
      ),
    );
    try {
      let whole = base?.whole;
      for (let piece = 0, size = bus.maxBytes; piece * size < body.length; piece++) {
        const subject = subjects.requests(session, `record.${id}.${piece}`);
        const { seq } = await bus.jetstream.publish(subject, body.subarray(piece * size, (piece + 1) * size));
        whole ??= { seq, ms: Date.now() };
      }
      await bus.jetstream.publish(latestSubject, JSON.stringify({ format: RECORD_FORMAT, id, hashes, whole }));
    } finally {
      // An erasure removes the session and then its requests, and may have done both while this write was on its way.
      if (!(await store.overview(session)))
        await streams.purge(STREAMS.requests, { filter: subjects.requests(session, ">") });
    }
  }

  /** Whether a record may still be built on. A full stream drops its oldest early. */
  async #lasts({ seq, ms }: Latest["whole"]): Promise<boolean> {
    if (Date.now() - this.#oldest.seenMs > STREAM_LOOK_MS) {
      this.#oldest.seenMs = Date.now();
      this.#oldest.seq = (await this.runtime.bus.state(STREAMS.requests)).first_seq;
    }
    return seq >= this.#oldest.seq && Date.now() - ms < WHOLE_EVERY_MS;
  }
}
