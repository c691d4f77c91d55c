import { findNodeAtLocation, parseTree } from "jsonc-parser";
import type { JetStreamManager, NatsConnection, NatsError } from "nats";
import { z } from "zod";
import {
  cutCodePoints,
  DeadLetter,
  decodeText,
  KrillError,
  parseJson,
  STREAMS,
  sha256,
  subjects,
} from "#core/protocol";
import { explain, publishInbound } from "#infra/nats";

const NOT_FOUND = 404;
/** Letters fetched side by side, and how much of each body a listing keeps. */
const WINDOW = 16;
const LISTED_BODY = 2000;

export const StoredDeadLetter = DeadLetter.extend({
  id: z.int().describe("Its sequence number in KRILL_DEAD."),
  channel: z.string(),
});
export type StoredDeadLetter = z.infer<typeof StoredDeadLetter>;

export const DeadLetterPage = z.object({
  letters: z
    .array(StoredDeadLetter)
    .describe(`Newest first, each with the first ${LISTED_BODY} characters of its body.`),
  total: z.int().describe("Of all channels."),
});
export type DeadLetterPage = z.infer<typeof DeadLetterPage>;

export const Replayed = z.object({ id: z.int(), subject: z.string(), message_id: z.string().optional() });
export type Replayed = z.infer<typeof Replayed>;

function unlessMissing(error: unknown): undefined {
  if ((error as NatsError).api_error?.code !== NOT_FOUND) explain(error);
}

/** The input that Krill refused. */
export class DeadLetters {
  readonly #nats: NatsConnection;
  readonly #manager: Promise<JetStreamManager>;

  constructor(nats: NatsConnection) {
    this.#nats = nats;
    this.#manager = nats.jetstreamManager({ checkAPI: false });
  }

  async list({ limit, channel }: { limit: number; channel?: string }): Promise<DeadLetterPage> {
    const { streams } = await this.#manager;
    const info = await streams
      .info(STREAMS.dead, { subjects_filter: subjects.dead(channel ?? ">") })
      .catch(unlessMissing);
    if (!info) return { letters: [], total: 0 };
    const { first_seq, last_seq, messages, subjects: counts = {} } = info.state;
    const wanted = Math.min(limit, channel ? (counts[subjects.dead(channel)] ?? 0) : messages);

    const letters: StoredDeadLetter[] = [];
    for (let top = last_seq; top >= first_seq && letters.length < wanted; top -= WINDOW) {
      const ids = Array.from({ length: Math.min(WINDOW, top - first_seq + 1) }, (_, index) => top - index);
      for (const letter of await Promise.all(ids.map((id) => this.#find(id)))) {
        if (!letter || (channel && letter.channel !== channel)) continue;
        letters.push({ ...letter, body: cutCodePoints(letter.body, LISTED_BODY) });
      }
    }
    return { letters: letters.slice(0, limit), total: messages };
  }

  async get(id: number): Promise<StoredDeadLetter> {
    const letter = await this.#find(id);
    if (letter) return letter;
    throw new KrillError("unknown_dead_letter", `There is no dead letter ${id}. It was replayed, or it has expired.`);
  }

  /** Publishes the letter again, or `mended` in its place, and removes it. If it is refused again it comes back. */
  async replay(id: number, mended?: string): Promise<Replayed> {
    const { subject, body, body_encoding, truncated, time } = await this.get(id);
    if (!subject.startsWith(subjects.inbound(""))) {
      throw new KrillError(
        "not_replayable",
        `Dead letter ${id} came from Krill, not from a sender. Read it, then discard it.`,
      );
    }
    if (truncated && mended === undefined) {
      const remedy = "Have its sender send it again, or replay it with a body of your own.";
      throw new KrillError("not_replayable", `Dead letter ${id} was too large to be kept whole. ${remedy}`);
    }
    const bytes = mended === undefined ? Buffer.from(body, body_encoding ?? "utf8") : Buffer.from(mended);
    const renamed = withFreshId(bytes, `replay-${sha256(`${id} ${time}`).slice(0, 8)}`);
    const channel = subject.slice(subjects.inbound("").length);
    // Two operators who replay one letter together send one message.
    await publishInbound(this.#nats, channel, renamed?.body ?? bytes, { msgID: `replay-${id}-${time}` });
    await this.#remove(id);
    return { id, subject, message_id: renamed?.id };
  }

  async discard(id: number): Promise<void> {
    await this.get(id);
    await this.#remove(id);
  }

  async #remove(id: number): Promise<void> {
    const { streams } = await this.#manager;
    await streams.deleteMessage(STREAMS.dead, id, false).catch(async (error) => {
      if (await this.#find(id)) throw error;
    });
  }

  async #find(id: number): Promise<StoredDeadLetter | undefined> {
    const { streams } = await this.#manager;
    const stored = await streams.getMessage(STREAMS.dead, { seq: id }).catch(unlessMissing);
    const letter = stored && DeadLetter.safeParse(parseJson(stored.string())).data;
    return letter && { id, channel: stored.subject.slice(subjects.dead("").length), ...letter };
  }
}

/**
 * A session remembers the id of a message that it refused, and would drop the replay as a duplicate. The text is
 * edited in place, because parsing it would round the long integers that some platforms use as ids.
 */
function withFreshId(bytes: Uint8Array, suffix: string): { id: string; body: string } | undefined {
  let text: string;
  let node: ReturnType<typeof findNodeAtLocation>;
  try {
    text = decodeText(bytes, { fatal: true });
    const tree = parseTree(text);
    node = tree && findNodeAtLocation(tree, ["message_id"]);
  } catch {
    return undefined; // Not text, or nested beyond reading. No session has seen its id, then.
  }
  if (node?.type !== "string" && node?.type !== "number") return undefined;
  const end = node.offset + node.length;
  const original = node.type === "string" ? String(node.value).trim() : text.slice(node.offset, end);
  const id = `${original.replace(/~replay-\w{8}$/, "").slice(0, 1000)}~${suffix}`;
  return { id, body: text.slice(0, node.offset) + JSON.stringify(id) + text.slice(end) };
}
