import { type ChatMessage, sessionToken } from "#core/protocol";
import { parseHistory } from "#core/turn";
import type { Sessions } from "./sessions.ts";

/** Every message of a session, summarised ones and the open turn's too, with the number of the first. */
export async function readTranscript(
  { held, folders }: Sessions,
  key: string,
): Promise<{ first: number; messages: ChatMessage[] }> {
  // Redis first: what it drops between the two reads, the archive has by then.
  const actor = sessionToken(key);
  const [unsaved, live] = await Promise.all([
    held?.store.unsaved(actor),
    held?.store.inspect(actor, { history: true }),
  ]);
  const layers: { first: number; messages: ChatMessage[] }[] = [];
  for (const { files } of unsaved?.replace ? [] : folders) {
    const copy = layers.length === 0 && (await files.read(key));
    if (copy) layers.push({ first: copy.firstSeq, messages: copy.messages });
  }
  if (unsaved) layers.push({ first: unsaved.first, messages: parseHistory(unsaved.messages) });
  if (live?.history.length) layers.push({ first: live.skip, messages: parseHistory(live.history) });

  return layers.reduce(
    (older, newer) => {
      const kept = older.messages.slice(0, Math.max(newer.first - older.first, 0));
      return { first: newer.first - kept.length, messages: [...kept, ...newer.messages] };
    },
    { first: 0, messages: [] },
  );
}
