// Changes a text in the encoding and with the line ends that it was saved with. All other bytes stay as they are.
import { KrillError } from "#core/protocol";
import { type Encoding, textOf } from "./encoding.ts";

/** Replaces the one place that reads as `old`, whichever line ends either has. */
export function replaceOnce(content: Buffer, encoding: Encoding, old: string, replacement: string): Buffer {
  const text = textOf(content, encoding);
  const [start, end] = findOnce(text, old);
  const found = text.slice(start, end);
  const bytes = encoding.encode(found);
  // Counting tells the place unless bytes before it were damaged. Searching could hit the middle of a character.
  const counted = encoding.markBytes + encoding.encode(text.slice(0, start)).length;
  const at = content.subarray(counted, counted + bytes.length).equals(bytes) ? counted : content.indexOf(bytes);
  if (at < 0)
    throw new KrillError("edit_failed", `old_text covers bytes that are not ${encoding.name}. Edit around them`);
  const written = encodeLike(replacement, encoding, /[\r\n]/.test(found) ? found : text);
  return Buffer.concat([content.subarray(0, at), written, content.subarray(at + bytes.length)]);
}

/** `text` with the line ends that prevail in `model`. */
export function encodeLike(text: string, encoding: Encoding, model: string): Buffer {
  const lineEnd = lineEndOf(model);
  const fitted = (lineEnd ? text.replace(/\r?\n/g, lineEnd) : text).toWellFormed();
  const survives = (part: string): boolean => encoding.decode(encoding.encode(part)) === part;
  if (survives(fitted)) return encoding.encode(fitted);
  const lost = [...fitted].find((character) => !survives(character));
  const remedy = "Use another character, or write the whole file again with write_file, which saves UTF-8";
  throw new KrillError("edit_failed", `the file is in ${encoding.name}, which has no "${lost}". ${remedy}`);
}

/** Undefined for plain line feeds, to which a writer may add a carriage return on purpose. */
function lineEndOf(text: string): string | undefined {
  const feeds = text.split("\n").length - 1;
  if (feeds === 0) return text.includes("\r") ? "\r" : undefined;
  return text.split("\r\n").length - 1 > feeds / 2 ? "\r\n" : undefined;
}

function findOnce(text: string, old: string): [start: number, end: number] {
  const withFeeds = (any: string): string => any.replace(/\r\n?/g, "\n");
  const plain = withFeeds(text);
  // A model cannot see whether an accent is a character of its own.
  const wanted = [old, old.normalize("NFC"), old.normalize("NFD")].map(withFeeds).find((form) => plain.includes(form));
  if (!wanted)
    throw new KrillError("edit_failed", "old_text not found in the file. It must match exactly, spaces included");
  const at = plain.indexOf(wanted);
  let count = 0;
  for (let next = at; next >= 0; next = plain.indexOf(wanted, next + 1)) count++;
  if (count > 1) throw new KrillError("edit_failed", `old_text appears ${count} times. Add context to make it unique`);

  const inText = (index: number): number => {
    let place = index;
    for (let pair = text.indexOf("\r\n"); pair >= 0 && pair < place; pair = text.indexOf("\r\n", pair + 2)) place++;
    return place;
  };
  return [inText(at), inText(at + wanted.length)];
}
