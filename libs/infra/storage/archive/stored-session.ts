import { isDeepStrictEqual } from "node:util";
import type { Logger } from "#infra/telemetry";
import { blankMetadata, checkVersion, type Metadata } from "./metadata.ts";
import { locate } from "./names.ts";
import { NO_TRANSCRIPT, readTranscript, type Transcript } from "./transcript.ts";

/** A session's two files, as they were at one moment. */
export interface StoredSession {
  jsonlPath: string;
  metaPath: string;
  hasMeta: boolean;
  meta: Metadata;
  transcript: Transcript;
}

/** Takes no lock, so it works on a read-only volume and never waits for a frozen writer. */
export async function readSession(dir: string, key: string, log: Logger): Promise<StoredSession> {
  let location = locate(dir, key, log);
  for (;;) {
    const meta = location.meta ?? blankMetadata(key);
    checkVersion(meta, location.metaPath);
    const transcript = await readTranscript(location.jsonlPath, meta, log);
    const session = { ...location, hasMeta: location.meta !== undefined, meta, transcript };
    if (transcript.bookmarked || transcript === NO_TRANSCRIPT || meta.skip === 0) return session;

    // A compaction between the two reads would have made the old `skip` hide lines of the new file.
    const again = locate(dir, key, log);
    if (isDeepStrictEqual(again.meta, location.meta)) return session;
    location = again;
  }
}

export function isEmpty({ meta, transcript }: StoredSession): boolean {
  return transcript.entries.length === 0 && meta.summary.trim() === "";
}

/** What the next message's number may be, best evidence first. Only edits by others make these differ. */
export function sequenceGuesses({ meta, transcript }: StoredSession): number[] {
  const { entries, bookmarked, file } = transcript;
  if (!file) return [0];
  const last = entries.findLastIndex(({ seq }) => seq !== undefined);
  const counted = last < 0 ? undefined : (entries[last]?.seq ?? 0) + entries.length - last;
  const recorded = meta.krill?.next_seq;
  return [...(bookmarked ? [recorded, counted] : [counted, recorded]), entries.length].filter(
    (seq) => seq !== undefined,
  );
}

export function nextSequence(session: StoredSession): number {
  return sequenceGuesses(session).find((seq) => seq >= session.transcript.entries.length) ?? 0;
}
