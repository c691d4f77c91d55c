import { z } from "zod";
import { Id, optional, parseJson, STREAMS, sessionToken, subjects } from "#core/protocol";
import { type Bus, readStored } from "#infra/nats";

export interface StreamTarget {
  channel: string;
  keys: string[];
  /** Whether a message that reached no session, or a refusal of one, is theirs. */
  sentBy(fields: { chat_id?: string; sender_id?: string }): boolean;
  /** For a body that cannot be parsed. */
  mentions(text: string): boolean;
}

const Fields = z.object({
  session_key: optional(z.string()).catch(undefined),
  chat_id: optional(Id).catch(undefined),
  sender_id: optional(Id).catch(undefined),
});
const Letter = z.object({ body: z.string(), body_encoding: z.string().optional() });

/** Removes the outbound messages, dead letters, events and kept requests of a person or a session. */
export async function eraseFromStreams(bus: Bus, { channel, keys, sentBy, mentions }: StreamTarget): Promise<void> {
  const { streams } = await bus.manager();
  for (const session of keys.map(sessionToken)) {
    await streams.purge(STREAMS.events, { filter: subjects.events(session, ">") });
    await streams.purge(STREAMS.requests, { filter: subjects.requests(session, ">") });
  }

  const erased = new Set(keys);
  const isTheirs = (json: string, subject: string): boolean => {
    const fields = Fields.safeParse(parseJson(json)).data;
    if (fields?.session_key && erased.has(fields.session_key)) return true;
    if (subject.split(".")[2] !== channel) return false;
    return fields ? sentBy(fields) : mentions(json);
  };
  const bodyOf = (json: string): string => {
    const { body = "", body_encoding } = Letter.safeParse(parseJson(json)).data ?? {};
    return body_encoding ? Buffer.from(body, "base64").toString() : body;
  };

  // Every channel is read, since a trusted one may have sent to another, and failed effects are kept under `system`.
  for (const [stream, subject, read] of [
    [STREAMS.outbound, subjects.outbound(">"), (json: string) => json],
    [STREAMS.dead, subjects.dead(">"), bodyOf],
  ] as const) {
    const { last_seq } = await bus.state(stream);
    const found: number[] = [];
    for await (const message of readStored(bus, { stream, subject, from: 1 })) {
      if (message.seq > last_seq) break;
      if (isTheirs(read(message.string()), message.subject)) found.push(message.seq);
    }
    // This form of deletion also overwrites the bytes in the stream's files.
    for (const seq of found) await streams.deleteMessage(stream, seq, true);
  }
}

/** Whether a message that was published on a channel up to `sequence` still waits for ingress. */
export async function inboundWaits(bus: Bus, channel: string, sequence: number): Promise<boolean> {
  const request = JSON.stringify({ seq: 1, next_by_subj: subjects.inbound(channel) });
  const reply = await bus.nats.request(`$JS.API.STREAM.MSG.GET.${STREAMS.inbound}`, request, { timeout: 3000 });
  const { message } = z.object({ message: z.object({ seq: z.number() }).optional() }).parse(reply.json());
  return message !== undefined && message.seq <= sequence;
}
