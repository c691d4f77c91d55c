// A session in a bucket is one small object, its head, and any number of parts, which never change. The head holds the
// metadata on its first line and the newest messages after it. Replacing the head is the only step that counts.
import { randomBytes } from "node:crypto";
import { z } from "zod";
import { type ChatMessage, checkStored, isObject, KrillError, parseJson, sha256 } from "#core/protocol";
import { encodeLine } from "../archive/lines.ts";
import { Scope } from "../archive/metadata.ts";
import { type Numbered, numbered, type Snapshot } from "../archive/snapshot.ts";

const FORMAT_VERSION = 1;
/** Once the head's messages are longer than this they become a part, so a save never rewrites more. */
const LONGEST_TAIL = 64 * 1024;
const LONGEST_PART = 4 * 1024 * 1024;

const count = z.int().min(0);

const HeadMetadata = z.object({
  version: z.literal(FORMAT_VERSION),
  /** Differs at each write, so that an ETag never comes back. */
  write: z.string(),
  /** Absent from the marker that a deleted session leaves. */
  key: z.string().optional(),
  summary: z.string(),
  scope: Scope.optional(),
  aliases: z.array(z.string()),
  extras: z.record(z.string(), z.string()),
  created_at: z.string(),
  updated_at: z.string(),
  /** Emptied or replaced on purpose, so never to be filled from an alias. */
  cleared: z.boolean(),
  /** How many of the first messages the model no longer sees. */
  skip: count,
  next_seq: count,
  /** A hash of the newest message, by which a snapshot is known to continue this session. */
  last: z.string(),
  /** Each one's name and number of messages, oldest first. */
  parts: z.array(z.tuple([z.string(), count])),
  /** Fields that another program had put in the session's metadata file. */
  foreign: z.record(z.string(), z.unknown()).optional(),
});

export interface Head extends z.infer<typeof HeadMetadata> {
  /** The messages after the last part, as lines of a session file. */
  tail: string[];
}

/** A head to write, and the parts that must be written before it. */
export interface Revision {
  head: Head;
  newParts: Map<string, string>;
  /** It uses none of the earlier parts. */
  replaces: boolean;
}

const newName = (): string => randomBytes(8).toString("hex");

export function blankHead(): Head {
  const now = new Date().toISOString();
  const content = { summary: "", aliases: [], extras: {}, skip: 0, next_seq: 0, last: "", parts: [], tail: [] };
  return { version: FORMAT_VERSION, write: "", created_at: now, updated_at: now, cleared: false, ...content };
}

export function deletion(): Revision {
  return { head: { ...blankHead(), cleared: true }, newParts: new Map(), replaces: true };
}

export function splitLines(bytes: Buffer): string[] {
  return bytes.toString().split(/(?<=\n)/);
}

export function encodeHead({ tail, ...metadata }: Head): string {
  return `${JSON.stringify({ ...metadata, write: newName() })}\n${tail.join("")}`;
}

export function decodeHead(bytes: Buffer, where: string): Head {
  const [first = "", ...tail] = splitLines(bytes);
  const metadata = parseJson(first);
  if (isObject(metadata) && Number(metadata.version) > FORMAT_VERSION) {
    const message = `${where} has format version ${metadata.version}; this Krill reads up to ${FORMAT_VERSION}. Upgrade Krill.`;
    throw new KrillError("session_format_too_new", message);
  }
  return { ...checkStored(HeadMetadata, metadata, where), tail };
}

export function messageCount({ parts, tail }: Head): number {
  return parts.reduce((sum, [, messages]) => sum + messages, tail.length);
}

/** Brings a head level with a snapshot. Repeating it adds no message. */
export function applySnapshot(old: Head, key: string, snapshot: Snapshot): Revision {
  const { summary, extras, replace, visibleFrom } = snapshot;
  const messages = numbered(snapshot);
  const next_seq = snapshot.firstSeq + snapshot.messages.length;
  const missing = replace ? messages : missingFrom(old, messages, next_seq);
  const lines = missing.map(({ message, seq }) => encodeLine(message, seq));
  const head: Head = {
    ...old,
    key,
    summary,
    extras,
    next_seq,
    scope: snapshot.scope ?? old.scope,
    aliases: snapshot.aliases.length > 0 ? snapshot.aliases : old.aliases,
    cleared: old.cleared || replace,
    updated_at: new Date().toISOString(),
    last: fingerprint(messages.at(-1)?.message),
    parts: replace ? [] : [...old.parts],
    tail: replace ? lines : [...old.tail, ...lines],
  };
  head.skip = Math.max(0, messageCount(head) - messages.filter(({ seq }) => seq >= visibleFrom).length);
  return { head, newParts: cutParts(head), replaces: replace };
}

/** If the snapshot does not continue the head, all are missing: a repeat among the skipped messages does no harm. */
function missingFrom({ next_seq, last }: Head, messages: Numbered[], end: number): Numbered[] {
  const known = messages.findLast(({ seq }) => seq < next_seq);
  const continues = next_seq <= end && (!known || fingerprint(known.message) === last);
  return continues ? messages.filter(({ seq }) => seq >= next_seq) : messages;
}

function fingerprint(message: ChatMessage | undefined): string {
  return message ? sha256(`${message.role} ${message.tool_call_id ?? ""} ${message.content}`).slice(0, 16) : "";
}

/** Moves a long tail into parts. One ends where the visible messages start, so that a load reads few hidden ones. */
function cutParts(head: Head): Map<string, string> {
  const parts = new Map<string, string>();
  if (head.tail.reduce((sum, line) => sum + line.length, 0) <= LONGEST_TAIL) return parts;
  const firstVisible = head.skip - (messageCount(head) - head.tail.length);
  let [start, length] = [0, 0];
  for (const [index, line] of head.tail.entries()) {
    const end = index + 1;
    length += line.length;
    const endsHidden = end === firstVisible && length > LONGEST_TAIL;
    if (length < LONGEST_PART && !endsHidden && end < head.tail.length) continue;
    const name = newName();
    parts.set(name, head.tail.slice(start, end).join(""));
    head.parts.push([name, end - start]);
    [start, length] = [end, 0];
  }
  head.tail = [];
  return parts;
}
