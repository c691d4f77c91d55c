import type { ChatMessage } from "#core/protocol";

/** A Turn starts at each user message. */
export function turnStarts(history: readonly ChatMessage[]): number[] {
  return history.flatMap(({ role }, index) => (role === "user" ? index : []));
}

/** The Turn boundary to cut at instead of `target`: the one before it if that drops anything, else the one after. */
export function safeBoundary(history: readonly ChatMessage[], target: number): number {
  if (target <= 0) return 0;
  if (target >= history.length) return history.length;
  const starts = turnStarts(history);
  if (starts.length === 0) return target;
  return starts.findLast((start) => start <= target) || (starts.find((start) => start > target) ?? 0);
}

/** Groups messages so that a call and its results stay or go together. */
export function rounds(messages: readonly ChatMessage[]): ChatMessage[][] {
  const groups: ChatMessage[][] = [];
  for (const message of messages) {
    const open = message.role === "tool" ? groups.at(-1) : undefined;
    if (open) open.push(message);
    else groups.push([message]);
  }
  return groups;
}

/**
 * How many of the oldest messages to drop when the context overflows: about half of the Turns.
 * Steering messages start Turns too, so `keepFrom` can protect the whole of a running turn.
 */
export function planCompression(
  history: readonly ChatMessage[],
  keepFrom = history.length,
): { drop: number } | undefined {
  if (history.length <= 2) return undefined;
  const starts = turnStarts(history);
  const middle = starts.length >= 2 ? starts[starts.length >> 1] : safeBoundary(history, history.length >> 1);
  let drop = Math.min(middle ?? 0, keepFrom);
  while (drop > 0 && history[drop]?.role === "tool") drop--;
  return drop > 0 ? { drop } : undefined;
}

export const COMPRESSION_NOTE = /\[Emergency compression dropped (\d+) oldest messages due to context limit\]$/;

/** The summary after a compression. Consecutive notes add up into one. */
export function compressionNote(summary: string, dropped: number): string {
  const total = dropped + Number(COMPRESSION_NOTE.exec(summary)?.[1] ?? 0);
  const note = `[Emergency compression dropped ${total} oldest messages due to context limit]`;
  return [summary.replace(COMPRESSION_NOTE, "").trimEnd(), note].filter(Boolean).join("\n\n");
}
