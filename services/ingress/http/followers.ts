import { EventEmitter, on } from "node:events";
import { parseJson, STREAMS, sessionToken, subjects } from "#core/protocol";
import { type Bus, bodyOf, isNatsOutage, readStored } from "#infra/nats";

export interface Stored {
  seq: number;
  json: string;
}

export interface Following {
  token: string;
  /** The last outbound message that the follower has had. */
  after: number;
  /** The stream's last message, as read after `Followers.position` was `positionBefore`. */
  newest: number;
  positionBefore: number;
  signal: AbortSignal;
}

/** One reading of the outbound stream, which lasts while anybody follows. */
interface Reader {
  /** Every message up to here has been handed out. */
  position: number;
  sessions: EventEmitter;
  followers: number;
  stop: AbortController;
}

export function tokenOf(json: string): string {
  const { session_key } = Object(parseJson(json));
  return typeof session_key === "string" ? sessionToken(session_key) : "";
}

/**
 * Hands each outbound message to the followers of its session. Their subjects name only the channel, so each
 * is read and parsed once here, however many follow.
 */
export class Followers {
  #reader?: Reader;

  constructor(private readonly bus: Bus) {}

  get position(): number {
    return this.#reader?.position ?? 0;
  }

  /** A session's outbound messages, in order and without gaps. `reached` says how far a follower that waits has come. */
  follow(following: Following): { messages: AsyncGenerator<Stored, void>; reached(): number | undefined } {
    let waitsOn: Reader | undefined;
    const messages = this.#follow(following, (reader) => {
      waitsOn = reader;
    });
    return { messages, reached: () => waitsOn?.position };
  }

  async *#follow(
    { token, after, newest, positionBefore, signal }: Following,
    waiting: (reader?: Reader) => void,
  ): AsyncGenerator<Stored, void> {
    // A stream that has gone back was made again, by a NATS that lost its data.
    if (this.#reader && newest < positionBefore) this.#close(this.#reader);
    const reader = this.#reader ?? this.#open(newest);
    const joinedAt = reader.position;
    // A follower that is behind keeps only the numbers of what it has missed, so a slow one costs no memory.
    const due = new EventEmitter();
    let behind = 0;
    const hand = ({ seq, json }: Stored): void => {
      waiting();
      due.emit("message", seq, behind++ === 0 ? json : undefined);
    };
    const ended = new AbortController();
    const end = (): void => ended.abort();
    const fail = (error: unknown): void => ended.abort(error);
    reader.followers++;
    reader.sessions.on(token, hand).on("failed", fail).on("closed", end);
    signal.addEventListener("abort", end);
    try {
      if (signal.aborted) return;
      const live = on(due, "message", { signal: ended.signal }) as AsyncIterable<[number, string?]>;
      if (after < joinedAt) yield* this.#missed(token, after, joinedAt, ended.signal);
      if (behind === 0) waiting(reader);
      for await (const [seq, kept] of live) {
        const json = seq > after ? (kept ?? (await this.#fetch(seq))) : undefined;
        if (json) yield { seq, json };
        if (--behind === 0) waiting(reader);
      }
    } catch (error) {
      const { aborted, reason } = ended.signal;
      if (!aborted || reason.name !== "AbortError") throw aborted ? reason : error;
    } finally {
      waiting();
      signal.removeEventListener("abort", end);
      reader.sessions.off(token, hand).off("failed", fail).off("closed", end);
      if (--reader.followers === 0) this.#close(reader);
    }
  }

  async *#missed(token: string, after: number, upTo: number, signal: AbortSignal): AsyncGenerator<Stored> {
    for await (const message of readStored(this.bus, {
      stream: STREAMS.outbound,
      subject: subjects.outbound(">"),
      from: after + 1,
    })) {
      const json = message.string();
      if (message.seq <= upTo && tokenOf(json) === token) yield { seq: message.seq, json };
      if (message.seq >= upTo || signal.aborted) return;
    }
  }

  /** Undefined if the stream has dropped it since. */
  async #fetch(seq: number): Promise<string | undefined> {
    const { streams } = await this.bus.manager();
    return streams.getMessage(STREAMS.outbound, { seq }).then(
      (message) => bodyOf(message).toString(),
      (error) => (isNatsOutage(error) ? Promise.reject(error) : undefined),
    );
  }

  #open(position: number): Reader {
    const sessions = new EventEmitter().setMaxListeners(0);
    const reader: Reader = { position, sessions, followers: 0, stop: new AbortController() };
    const read = async (): Promise<void> => {
      const reading = {
        stream: STREAMS.outbound,
        subject: subjects.outbound(">"),
        from: position + 1,
        follow: reader.stop.signal,
      };
      for await (const message of readStored(this.bus, reading)) {
        const json = message.string();
        sessions.emit(tokenOf(json), { seq: message.seq, json });
        reader.position = message.seq;
      }
    };
    read()
      .catch((error) => sessions.emit("failed", error))
      .finally(() => this.#close(reader));
    this.#reader = reader;
    return reader;
  }

  #close(reader: Reader): void {
    if (this.#reader === reader) this.#reader = undefined;
    reader.stop.abort();
    reader.sessions.emit("closed");
  }
}
