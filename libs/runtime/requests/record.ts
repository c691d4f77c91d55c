// How requests lie in KRILL_REQUESTS, which holds one message for each subject. Under `krill.requests.<session>`:
//   record.<id>.<n>   piece n of a record, which holds only the parts that the request before it lacked
//   latest.<actor>    the hashes of the parts of the actor's latest request, which the next is compared with
import { z } from "zod";
import { KeptCall, RequestPart } from "#core/protocol";

export const RECORD_FORMAT = 1;

/** A run of the previous request's parts. */
const Copy = z.tuple([z.int().describe("first"), z.int().describe("count")]);
type Copy = z.infer<typeof Copy>;

export const RequestRecord = z.object({
  format: z.literal(RECORD_FORMAT),
  call: KeptCall,
  previous: z.string().optional(),
  edits: z.array(z.union([Copy, RequestPart])),
});
export type RequestRecord = z.infer<typeof RequestRecord>;

export const Latest = z.object({
  format: z.literal(RECORD_FORMAT),
  id: z.string(),
  hashes: z.array(z.string()),
  /** The last record that holds a whole request. Those after it cannot be read without it. */
  whole: z.object({ seq: z.number(), ms: z.number() }),
});
export type Latest = z.infer<typeof Latest>;

/** `parts`, with a reference in place of each run that the previous request had. */
export function toEdits<Part>(parts: Part[], hashes: string[], previous: string[]): (Copy | Part)[] {
  const positions = new Map(previous.map((hash, position) => [hash, position] as const).reverse());
  const edits: (Copy | Part)[] = [];
  let run: Copy | undefined;
  for (const [index, hash] of hashes.entries()) {
    if (run && previous[run[0] + run[1]] === hash) {
      run[1]++;
      continue;
    }
    const first = positions.get(hash);
    run = first === undefined ? undefined : [first, 1];
    edits.push(run ?? (parts[index] as Part));
  }
  return edits;
}

/** Null stands for a part of a request that the stream has dropped. */
export function fromEdits<Part>(edits: (Copy | Part)[], previous: (Part | null)[]): (Part | null)[] {
  return edits.flatMap((edit) =>
    Array.isArray(edit) ? Array.from({ length: edit[1] }, (_, offset) => previous[edit[0] + offset] ?? null) : [edit],
  );
}
