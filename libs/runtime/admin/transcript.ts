import { type ChatMessage, sessionToken } from "#core/protocol";
import { parseHistory, parseState } from "#core/turn";
import type { Sessions } from "./sessions.ts";

/** Messages are numbered from `first`. The summary stands for those before `visibleFrom`. */
interface Layer {
  first: number;
  messages: ChatMessage[];
  visibleFrom: number;
  summary: string;
}

/** Every message of a session, summarised ones and the open turn's too. */
export async function readTranscript({ held, folders }: Sessions, key: string): Promise<Layer> {
  // Redis first: what it drops between the two reads, the archive has by then.
  const actor = sessionToken(key);
  const [unsaved, live] = await Promise.all([
    held?.store.unsaved(actor),
    held?.store.inspect(actor, { history: true }),
  ]);
  const layers: Layer[] = [];
  for (const { files } of unsaved?.replace ? [] : folders) {
    const copy = layers.length === 0 && (await files.read(key));
    if (copy)
      layers.push({
        first: copy.firstSeq,
        messages: copy.messages,
        visibleFrom: copy.visibleFrom,
        summary: copy.summary,
      });
  }
  if (unsaved)
    layers.push({
      first: unsaved.first,
      messages: parseHistory(unsaved.messages),
      visibleFrom: unsaved.skip,
      summary: parseState(unsaved.stateJson).summary,
    });
  if (live?.history.length)
    layers.push({
      first: live.skip,
      messages: parseHistory(live.history),
      visibleFrom: live.skip,
      summary: parseState(live.stateJson).summary,
    });

  return layers.reduce(
    (older, newer) => {
      const kept = older.messages.slice(0, Math.max(newer.first - older.first, 0));
      return { ...newer, first: newer.first - kept.length, messages: [...kept, ...newer.messages] };
    },
    { first: 0, messages: [], visibleFrom: 0, summary: "" },
  );
}
