import { isDeepStrictEqual } from "node:util";
import { type KeptRequest, parseJson, STREAMS, sessionToken, subjects } from "#core/protocol";
import { type Bus, readStored } from "#infra/nats";
import { fromEdits, RequestRecord } from "./record.ts";

interface Wanted {
  turn_id: string;
  iteration: number;
  /** An iteration may ask more than once. This picks the call that began nearest to it, instead of the last. */
  time?: string;
}

export async function readRequest(bus: Bus, key: string, wanted: Wanted): Promise<KeptRequest | undefined> {
  const records = await readRecords(bus, key);
  const time = wanted.time ? Date.parse(wanted.time) : Date.now();
  const distance = ({ call }: RequestRecord): number => Math.abs(Date.parse(call.time) - time);
  const [record] = [...records.values()]
    .filter(({ call }) => call.turn_id === wanted.turn_id && call.iteration === wanted.iteration)
    .sort((a, b) => distance(a) - distance(b));
  if (!record) return undefined;

  const earlier: RequestRecord[] = [];
  for (let next = records.get(record.previous ?? ""); next; next = records.get(next.previous ?? "")) earlier.push(next);
  const before = earlier.reduceRight<KeptRequest["parts"]>((parts, { edits }) => fromEdits(edits, parts), []);
  const parts = fromEdits(record.edits, before);
  const differs = before.findIndex((part, index) => !isDeepStrictEqual(part, parts[index]));
  const previous = earlier[0] && {
    model: earlier[0].call.model,
    shared_parts: differs < 0 ? before.length : differs,
    replaced: before[differs] ?? undefined,
  };
  return { ...record.call, parts, previous: before[differs] === null ? undefined : previous };
}

/** By id. One that lacks a piece is left out. */
async function readRecords(bus: Bus, key: string): Promise<Map<string, RequestRecord>> {
  const pieces = new Map<string, Uint8Array[]>();
  const subject = subjects.requests(sessionToken(key), "record.>");
  for await (const message of readStored(bus, { stream: STREAMS.requests, subject, from: 1 })) {
    const id = message.subject.split(".").at(-2) ?? "";
    pieces.set(id, [...(pieces.get(id) ?? []), message.data]);
  }
  const records = new Map<string, RequestRecord>();
  for (const [id, bytes] of pieces) {
    const record = RequestRecord.safeParse(parseJson(Buffer.concat(bytes).toString())).data;
    if (record) records.set(id, record);
  }
  return records;
}
